//! Reads the SDP file of an input, and writes one for `send`.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail};
use smpte2110_rtp::{Description, Leg, Matrix, Offer};

use super::address::Address;
use super::kind::Endpoint;
use super::st2110::St2110Session;

const MAX_FILE_BYTES: u64 = 64 << 10;

pub(super) fn read(path: &Path) -> Result<Endpoint, String> {
    let name = path.display();
    let mut text = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES).read_to_end(&mut text))
        .map_err(|error| format!("cannot read {name}: {error}"))?;
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
    match Offer::parse(text).map_err(|cause| format!("{name}: {cause}"))? {
        Offer::Bytes(stream) => Ok(Endpoint::Rtp {
            legs: addresses(&stream.legs, stream.fec),
            clock_rate: stream.clock_rate,
        }),
        Offer::St2110(flows) => {
            let legs = flows.iter().flat_map(|flow| &flow.legs);
            Ok(Endpoint::St2110(St2110Session {
                addresses: addresses(legs, None),
                flows,
            }))
        }
    }
}

fn addresses<'a>(legs: impl IntoIterator<Item = &'a Leg>, fec: Option<Matrix>) -> Vec<Address> {
    let address = |leg: &Leg| Address {
        host: leg.address.ip().to_string(),
        port: leg.address.port(),
        source: leg.source,
        ttl: Some(leg.ttl),
        fec,
        ..Address::default()
    };
    legs.into_iter().map(address).collect()
}

pub(crate) fn write(endpoint: &Endpoint, path: &Path) -> Result<()> {
    let Endpoint::Rtp { legs, clock_rate } = endpoint else {
        bail!("only an rtp:// stream has an SDP file")
    };
    let leg = |leg: &Address| {
        Ok(Leg {
            address: leg.resolve()?,
            source: leg.source,
            ttl: leg.ttl.unwrap_or(1),
        })
    };
    let description = Description {
        legs: legs.iter().map(leg).collect::<Result<_>>()?,
        clock_rate: *clock_rate,
        fec: legs[0].fec,
    };
    std::fs::write(path, description.to_string())
        .with_context(|| format!("cannot write {}", path.display()))
}
