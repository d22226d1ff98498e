//! Server push, as in the committee draft of ISO/IEC 23009-6.

mod directive;
mod http2;
mod live_file;
mod websocket;

pub(crate) use directive::choose as choose_push_directive;
pub(super) use http2::serve as serve_http2;
pub(super) use websocket::upgrade as upgrade_to_websocket;
