//! The ports that RTMP inputs share. One is open for as long as any input has a route on it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::listener::Listener;
use super::route::{Route, Routes};
use crate::config::{Address, RtmpAddress};
use crate::support::Stop;

/// They belong to the process, since an input is opened with nothing but its URL.
static PORTS: Mutex<Vec<Port>> = Mutex::new(Vec::new());

struct Port {
    local: SocketAddr,
    routes: Routes,
    stop: Stop,
    thread: JoinHandle<()>,
}

impl Port {
    fn open(address: &Address) -> Result<Port> {
        let socket = address.listen_tcp()?;
        let local = socket.local_addr()?;
        let routes = Routes::default();
        let stop = Stop::new()?;
        let listener = Listener::new(socket, local, routes.clone(), stop.clone());
        let thread = thread::Builder::new()
            .name(format!("rtmp-{}", local.port()))
            .spawn(move || listener.run())
            .context("cannot start a thread")?;
        Ok(Port {
            local,
            routes,
            stop,
            thread,
        })
    }

    /// It waits for the socket to close, so that the port can be opened again at once.
    fn close(self) {
        self.stop.raise();
        // A panic there has been printed already.
        let _ = self.thread.join();
    }
}

/// Keeps a route on its port until it is dropped.
pub(super) struct Registration {
    pub local: SocketAddr,
    pub route: Arc<Route>,
    routes: Routes,
}

impl Registration {
    pub(super) fn new(address: &RtmpAddress) -> Result<Registration> {
        let wanted = address.address.resolve()?;
        let route = Arc::new(Route::new(address.clone())?);
        let mut ports = PORTS.lock();
        let index = match ports.iter().position(|port| port.local == wanted) {
            Some(index) => index,
            None => {
                ports.push(Port::open(&address.address)?);
                ports.len() - 1
            }
        };
        let Port { local, routes, .. } = &ports[index];
        // A running input with this path may be one that a reload is about to replace.
        let is_twin = |other: &Arc<Route>| other.address.has_same_path(address);
        let mut known = routes.lock();
        ensure!(
            !known
                .iter()
                .any(|other| is_twin(other) && !other.is_started()),
            "another input on {local} has the same application and stream key"
        );
        known.push(route.clone());
        Ok(Registration {
            local: *local,
            route,
            routes: routes.clone(),
        })
    }

    /// Whether an older input has the same path, and so gets the publishers.
    pub(super) fn is_shadowed(&self) -> bool {
        let routes = self.routes.lock();
        routes
            .iter()
            .take_while(|other| !Arc::ptr_eq(other, &self.route))
            .any(|older| older.address.has_same_path(&self.route.address))
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut ports = PORTS.lock();
        let mut routes = self.routes.lock();
        routes.retain(|other| !Arc::ptr_eq(other, &self.route));
        let is_unused = routes.is_empty();
        // The port's thread may be waiting for it.
        drop(routes);
        if is_unused && let Some(index) = ports.iter().position(|port| port.local == self.local) {
            ports.swap_remove(index).close();
        }
    }
}
