//! A request's line and headers.

use axum::http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, HOST, PROXY_AUTHORIZATION, USER_AGENT,
};
use axum::http::{HeaderValue, Method, Request};
use url::{Position, Url};

use super::proxy::Proxy;

pub(super) const PRODUCT: &str = concat!("mxfgw/", env!("CARGO_PKG_VERSION"));

#[derive(Clone)]
pub(crate) struct RequestHead {
    pub method: Method,
    pub url: Url,
    pub media_type: &'static str,
    pub is_gzipped: bool,
}

impl RequestHead {
    pub(super) fn path_and_query(&self) -> &str {
        &self.url[Position::BeforePath..Position::AfterQuery]
    }

    /// Builds the request, without the receiver's credentials.
    pub(super) fn to_request(
        &self,
        content_length: Option<usize>,
        forwarding_proxy: Option<&Proxy>,
    ) -> Result<Request<()>, String> {
        let path = self.path_and_query();
        let authority = &self.url[Position::BeforeHost..Position::AfterPort];
        let target = if forwarding_proxy.is_some() {
            format!("http://{authority}{path}")
        } else {
            path.into()
        };
        let mut request = Request::builder()
            .method(&self.method)
            .uri(target)
            .header(HOST, authority)
            .header(USER_AGENT, PRODUCT)
            .header("DASH-IF-Ingest", "1.1")
            .header(CONTENT_TYPE, self.media_type)
            .body(())
            .map_err(|error| error.to_string())?;
        let headers = request.headers_mut();
        if let Some(length) = content_length {
            headers.append(CONTENT_LENGTH, length.into());
        }
        if self.is_gzipped {
            headers.append(CONTENT_ENCODING, HeaderValue::from_static("gzip"));
        }
        if let Some(authorization) = forwarding_proxy.and_then(Proxy::authorization) {
            headers.append(PROXY_AUTHORIZATION, authorization);
        }
        Ok(request)
    }
}
