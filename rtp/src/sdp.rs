//! Session descriptions (RFC 8866) of one KLV stream: its legs (RFC 7104), sources (RFC 4570) and
//! parity (RFC 6015).

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use sdp_types::{Attribute, Media, Session};

use crate::fec::{Direction, Matrix};

pub(crate) const KLV_ENCODING: &str = "smpte336m";
const PARITY_ENCODING: &str = "1d-interleaved-parityfec";

/// One way by which the stream comes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Leg {
    /// Where it is sent.
    pub address: SocketAddr,
    /// The only sender, if one is named.
    pub source: Option<IpAddr>,
    /// For IPv4 multicast.
    pub ttl: u8,
}

/// What a receiver needs to know. It displays as SDP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    /// One, or two that carry the same packets.
    pub legs: Vec<Leg>,
    /// Timestamp ticks a second.
    pub clock_rate: u32,
    /// Set if parity comes two and four ports above each leg.
    pub fec: Option<Matrix>,
}

/// Why a description is of no use.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadDescription(pub(crate) String);

impl BadDescription {
    pub(crate) fn of(media: &Media, what: impl fmt::Display) -> BadDescription {
        BadDescription(format!("the stream on port {}: {what}", media.port))
    }
}

pub(crate) fn read_session(text: &[u8]) -> Result<Session, BadDescription> {
    Session::parse(text).map_err(|error| BadDescription(format!("it is not SDP: {error}")))
}

pub(crate) fn attribute_words<'a>(
    attributes: &'a [Attribute],
    name: &'a str,
) -> impl Iterator<Item = Vec<&'a str>> {
    let named = attributes
        .iter()
        .filter(move |attribute| attribute.attribute.eq_ignore_ascii_case(name));
    named.filter_map(|attribute| {
        let words = attribute.value.as_deref()?.split([' ', ';']);
        Some(words.filter(|word| !word.is_empty()).collect())
    })
}

/// The clock rate of `media`, if it has this encoding.
pub(crate) fn rate_of(media: &Media, encoding: &str) -> Option<u32> {
    attribute_words(&media.attributes, "rtpmap").find_map(|words| {
        let (name, rate) = words.get(1)?.split_once('/')?;
        if !name.eq_ignore_ascii_case(encoding) {
            return None;
        }
        rate.parse().ok().filter(|&rate| rate > 0)
    })
}

pub(crate) fn read_leg(session: &Session, media: &Media) -> Result<Leg, BadDescription> {
    let bad = |what: String| BadDescription::of(media, what);
    let connection = media
        .connections
        .first()
        .or(session.connection.as_ref())
        .ok_or_else(|| bad("it has no c= line".into()))?;
    let mut parts = connection.connection_address.split('/');
    let address = |text: &str| {
        text.parse::<IpAddr>()
            .map_err(|_| bad(format!("`{}` is not an IP address", text.escape_debug())))
    };
    let group = address(parts.next().unwrap_or_default())?;
    // A filter of the stream's own overrides the session's.
    let mut filters = [&media.attributes, &session.attributes]
        .into_iter()
        .flat_map(|attributes| attribute_words(attributes, "source-filter"));
    let is_for_group = |destination: &&str| *destination == "*" || destination.parse() == Ok(group);
    let filter = filters.find(|words| words.get(3).is_some_and(is_for_group));
    let source = match filter.as_deref() {
        None => None,
        Some(&["incl", _, _, _, source]) => Some(address(source)?),
        Some(_) => {
            return Err(bad(
                "only a source-filter that includes one source is supported".into(),
            ));
        }
    };
    Ok(Leg {
        address: SocketAddr::new(group, media.port),
        source,
        ttl: parts.next().and_then(|ttl| ttl.parse().ok()).unwrap_or(1),
    })
}

pub(crate) fn are_duplicates(session: &Session, first: &Media, second: &Media) -> bool {
    let is_among = |ids: &[&str], media: &Media| {
        attribute_words(&media.attributes, "mid")
            .flatten()
            .any(|id| ids.contains(&id))
    };
    attribute_words(&session.attributes, "group").any(|words| match &words[..] {
        ["DUP", ids @ ..] => is_among(ids, first) && is_among(ids, second),
        _ => false,
    })
}

/// The matrix that the column parity of `stream` states, if it has any.
fn read_matrix(session: &Session, stream: &Media) -> Option<Matrix> {
    let port = stream.port.checked_add(Direction::Column as u16)?;
    let is_column_parity =
        |media: &&Media| media.port == port && rate_of(media, PARITY_ENCODING).is_some();
    let parity = session.medias.iter().find(is_column_parity)?;
    let size = |name| {
        attribute_words(&parity.attributes, "fmtp")
            .flatten()
            .find_map(|word| word.strip_prefix(name)?.parse().ok())
    };
    Matrix::new(size("L=")?, size("D=")?)
}

impl Description {
    /// The first KLV stream that `text` describes, with its duplicate if it has one.
    pub fn parse(text: &[u8]) -> Result<Description, BadDescription> {
        Description::find(&read_session(text)?, |media| rate_of(media, KLV_ENCODING))?.ok_or_else(
            || BadDescription(format!("it has no stream with the encoding {KLV_ENCODING}")),
        )
    }

    /// The first stream for which `clock_rate_of` has an answer.
    pub(crate) fn find(
        session: &Session,
        clock_rate_of: impl Fn(&Media) -> Option<u32>,
    ) -> Result<Option<Description>, BadDescription> {
        let streams: Vec<_> = session
            .medias
            .iter()
            .filter_map(|media| Some((media, clock_rate_of(media)?)))
            .collect();
        let Some(&(first, clock_rate)) = streams.first() else {
            return Ok(None);
        };
        let mut legs = vec![read_leg(session, first)?];
        let mut others = streams[1..].iter().map(|&(media, _)| media);
        if let Some(copy) = others.find(|other| are_duplicates(session, first, other)) {
            legs.push(read_leg(session, copy)?);
        }
        Ok(Some(Description {
            legs,
            clock_rate,
            fec: read_matrix(session, first),
        }))
    }
}

/// A parity stream as RFC 6015 describes it, for which a row is a matrix of one column.
struct ParityStream {
    direction: Direction,
    columns: u8,
    rows: u8,
}

fn parity_streams(matrix: Matrix) -> Vec<ParityStream> {
    let mut streams = vec![
        ParityStream {
            direction: Direction::Column,
            columns: matrix.columns(),
            rows: matrix.rows(),
        },
        ParityStream {
            direction: Direction::Row,
            columns: 1,
            rows: matrix.columns(),
        },
    ];
    streams.retain(|stream| stream.rows >= 4);
    streams
}

fn family(address: IpAddr) -> &'static str {
    if address.is_ipv4() { "IP4" } else { "IP6" }
}

/// The end of a stream's `m=` line, and the lines that say where it is sent and by whom.
fn transport_lines(leg: &Leg) -> String {
    let group = leg.address.ip();
    let family = family(group);
    let mut lines = format!("RTP/AVP 96\r\nc=IN {family} {group}");
    if group.is_ipv4() && group.is_multicast() {
        lines += &format!("/{}", leg.ttl);
    }
    lines += "\r\n";
    if let Some(source) = leg.source {
        lines += &format!("a=source-filter: incl IN {family} {group} {source}\r\n");
    }
    lines
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = self
            .legs
            .first()
            .and_then(|leg| leg.source)
            .unwrap_or(IpAddr::from([0; 4]));
        write!(
            f,
            "v=0\r\no=- 1 1 IN {} {origin}\r\ns=MXF Live\r\nt=0 0\r\n",
            family(origin)
        )?;
        if self.legs.len() > 1 {
            f.write_str("a=group:DUP leg1 leg2\r\n")?;
        }
        let parity = self.fec.map(parity_streams).unwrap_or_default();
        if !parity.is_empty() {
            for number in 1..=self.legs.len() {
                write!(f, "a=group:FEC-FR leg{number}")?;
                for stream in &parity {
                    write!(f, " leg{number}{:?}", stream.direction)?;
                }
                f.write_str("\r\n")?;
            }
        }
        let rate = self.clock_rate;
        for (number, leg) in (1..).zip(&self.legs) {
            let transport = transport_lines(leg);
            write!(f, "m=application {} {transport}", leg.address.port())?;
            write!(f, "a=rtpmap:96 {KLV_ENCODING}/{rate}\r\n")?;
            write!(f, "a=mid:leg{number}\r\n")?;
            for &ParityStream {
                direction,
                columns,
                rows,
            } in &parity
            {
                let port = leg.address.port().saturating_add(direction as u16);
                write!(f, "m=application {port} {transport}")?;
                write!(f, "a=rtpmap:96 {PARITY_ENCODING}/{rate}\r\n")?;
                write!(
                    f,
                    "a=fmtp:96 L={columns}; D={rows}; repair-window=2000000\r\n"
                )?;
                write!(f, "a=mid:leg{number}{direction:?}\r\n")?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEAD: &str =
        "v=0\no=cam 7 7 IN IP4 192.0.2.1\ns=A camera\nc=IN IP4 233.252.0.1/32\nt=0 0\n";

    #[test]
    fn the_klv_stream_is_picked_out_with_its_source() {
        let rest = "a=source-filter: incl IN IP4 * 192.0.2.9\nm=video 4000 RTP/AVP 96\na=rtpmap:96 raw/90000\n\
                    m=application 5004 RTP/AVP 98\na=rtpmap:98 SMPTE336M/48000\n";
        let leg = Leg {
            address: "233.252.0.1:5004".parse().unwrap(),
            source: "192.0.2.9".parse().ok(),
            ttl: 32,
        };
        assert_eq!(
            Description::parse(format!("{HEAD}{rest}").as_bytes()),
            Ok(Description {
                legs: vec![leg],
                clock_rate: 48_000,
                fec: None
            })
        );
        assert_eq!(
            Description::parse(HEAD.as_bytes()).unwrap_err().0,
            "it has no stream with the encoding smpte336m"
        );
    }

    #[test]
    fn two_legs_with_parity_read_back() {
        let leg = |address: &str, source: &str, ttl| Leg {
            address: address.parse().unwrap(),
            source: source.parse().ok(),
            ttl,
        };
        let legs = vec![
            leg("232.1.1.1:5004", "192.0.2.1", 8),
            leg("[ff35::1]:6004", "", 1),
        ];
        let description = Description {
            legs,
            clock_rate: 90_000,
            fec: Matrix::new(10, 5),
        };
        assert_eq!(
            Description::parse(description.to_string().as_bytes()),
            Ok(description)
        );
    }
}
