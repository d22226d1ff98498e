//! Push directives and URL templates (clause 6). The draft's examples differ in quotes and
//! separators; all are read.

use std::time::Duration;

const DRAFT_PREFIX: &str = "urn:mpeg:dash:fdh:2016:";
/// The published standard is said to use this one.
const LATER_PREFIX: &str = "urn:mpeg:dash:serverpush:2017:";
/// What one request may expand to.
const MAX_PUSHES: usize = 32;
const WIDEST_NUMBER: usize = 20;

#[derive(Debug, PartialEq)]
pub(crate) enum Strategy {
    None,
    FastStart,
    Next(usize),
    /// Segments that start no later than this media time.
    Time(Duration),
    Template(Vec<String>),
}

#[derive(Debug, PartialEq)]
pub(crate) struct Directive {
    pub strategy: Strategy,
    /// As the client wrote them.
    urn: String,
    parameters: String,
}

impl Strategy {
    /// Whether a segment that starts at `start` is pushed, after `count` others.
    pub(super) fn takes(&self, count: usize, start: Duration) -> bool {
        match *self {
            Strategy::Next(limit) => count < limit,
            Strategy::Time(last) => count < MAX_PUSHES && start <= last,
            _ => false,
        }
    }
}

impl Directive {
    /// `quote` goes round the URN.
    pub(crate) fn acknowledgement(&self, quote: &str) -> String {
        let parameters = match self.strategy {
            Strategy::None | Strategy::FastStart => String::new(),
            Strategy::Next(count) => format!(";{count}"),
            _ => format!(";{}", self.parameters),
        };
        format!("{quote}{}{quote}{parameters}", self.urn)
    }
}

/// The first of the best offers that `suits`; `push-none` if there is none. An offer may hold
/// several directives.
pub(crate) fn choose<'a>(
    offers: impl Iterator<Item = &'a str>,
    suits: impl Fn(&Strategy) -> bool,
) -> Directive {
    let all = offers.flat_map(|offer| offer.split("urn:mpeg:dash:").skip(1));
    let usable = all.filter_map(|rest| parse(&format!("urn:mpeg:dash:{rest}")));
    let best = usable
        .filter(|(directive, quality)| *quality > 0.0 && suits(&directive.strategy))
        .min_by(|(_, a), (_, b)| b.total_cmp(a));
    let none = || Directive {
        strategy: Strategy::None,
        urn: format!("{DRAFT_PREFIX}push-none"),
        parameters: "".into(),
    };
    best.map_or_else(none, |(directive, _)| directive)
}

/// `text` runs up to the next directive's URN.
fn parse(text: &str) -> Option<(Directive, f32)> {
    let text = text
        .strip_suffix('"')
        .and_then(|text| text.trim_end().strip_suffix(','))
        .unwrap_or(text);
    let text = text.trim_end_matches([',', ' ']);
    let (text, quality) = match text
        .rsplit_once(';')
        .and_then(|(rest, last)| Some((rest, last.trim().strip_prefix("q=")?)))
    {
        Some((rest, quality)) => (rest, quality.parse().ok()?),
        None => (text, 1.0),
    };
    let (urn, parameters) = text.split_once(';').unwrap_or((text, ""));
    let urn = urn.trim_end_matches(['"', ' ']);
    let parameters = parameters.trim();
    let strategy = match urn
        .strip_prefix(DRAFT_PREFIX)
        .or(urn.strip_prefix(LATER_PREFIX))?
    {
        "push-none" => Strategy::None,
        "push-fast-start" => Strategy::FastStart,
        "push-next" => Strategy::Next(parameters.parse::<usize>().ok()?.min(MAX_PUSHES)),
        "push-time" => Strategy::Time(Duration::from_millis(parameters.parse().ok()?)),
        "push-template" => Strategy::Template(expand(parameters)?),
        _ => return None,
    };
    Some((
        Directive {
            strategy,
            urn: urn.into(),
            parameters: parameters.into(),
        },
        quality,
    ))
}

/// `None` if it is malformed, or gives too many URLs.
fn expand(template: &str) -> Option<Vec<String>> {
    let mut urls = Vec::new();
    let mut rest = template;
    while !rest.is_empty() {
        let (element, after) = rest.strip_prefix('"')?.split_once('"')?;
        rest = after.trim_start();
        if let Some(specifier) = rest.strip_prefix(':') {
            let (values, after) = specifier.trim_start().strip_prefix('{')?.split_once('}')?;
            rest = after;
            urls.extend(expand_element(element, values)?);
        } else {
            urls.push(element.to_owned());
        }
        if urls.len() > MAX_PUSHES {
            return None;
        }
        rest = rest.trim_start_matches([',', ';', ' ']);
    }
    Some(urls)
}

/// Puts each of `values`, a list or a range, in place of the braces in `element`.
fn expand_element(element: &str, values: &str) -> Option<Vec<String>> {
    let (before, inside) = element.split_once('{')?;
    let (format, behind) = inside.split_once('}')?;
    let width = if format.is_empty() {
        "0"
    } else {
        format.strip_prefix("%0")?.strip_suffix('d')?
    };
    let width = width
        .parse()
        .ok()
        .filter(|&width: &usize| width <= WIDEST_NUMBER)?;
    let number = |text: &str| text.trim().parse::<u64>().ok();
    let numbers: Vec<u64> = match values.split_once('-') {
        Some((first, last)) => (number(first)?..=number(last)?)
            .take(MAX_PUSHES + 1)
            .collect(),
        None => values
            .split(',')
            .take(MAX_PUSHES + 1)
            .map(number)
            .collect::<Option<_>>()?,
    };
    let url = |number| format!("{before}{number:0width$}{behind}");
    Some(numbers.into_iter().map(url).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_templates_of_annex_f_expand() {
        let expanded = |template| {
            expand(template)
                .unwrap()
                .join(" ")
                .replace("../rep", "")
                .replace(".mp4", "")
        };
        for values in [
            r#""../rep1/s{%02d}.mp4" : {2, 3, 4}"#,
            r#""../rep1/s{%02d}.mp4" : {2-4}"#,
        ] {
            assert_eq!(expanded(values), "1/s02 1/s03 1/s04");
        }
        assert_eq!(
            expanded(r#""../rep1/s{%06d}.mp4" : {6006, 12012, 18018}"#),
            "1/s006006 1/s012012 1/s018018"
        );
        let two = r#""../rep1/s{%02d}.mp4" : {2-4}, "../rep2/s{%02d}.mp4" : {5-7}"#;
        assert_eq!(expanded(two), "1/s02 1/s03 1/s04 2/s05 2/s06 2/s07");
        assert_eq!(
            expanded(r#""../rep1/s1650.mp4", "../rep1/x1900.mp4""#),
            "1/s1650 1/x1900"
        );
    }

    #[test]
    fn a_request_cannot_expand_without_bound() {
        assert_eq!(expand(r#""{}":{0-18446744073709551615}"#), None);
        assert_eq!(expand(r#""{%0999999999d}":{1}"#), None);
        let next = choose(
            ["urn:mpeg:dash:fdh:2016:push-next;99999"].into_iter(),
            |_| true,
        );
        assert_eq!(
            next.acknowledgement(""),
            "urn:mpeg:dash:fdh:2016:push-next;32"
        );
    }

    #[test]
    fn the_highest_quality_that_is_understood_wins() {
        let offer = concat!(
            r#""urn:mpeg:dash:fdh:2016:push-new";q=1, "#,
            r#""urn:mpeg:dash:fdh:2016:push-next";2;q=0.3,"#,
            "\n    ",
            r#""urn:mpeg:dash:serverpush:2017:push-template";"a", "b";q=0.8, "#,
            r#""urn:mpeg:dash:fdh:2016:push-none";q=0"#,
        );
        let chosen = choose([offer].into_iter(), |_| true).acknowledgement("\"");
        assert_eq!(
            chosen,
            r#""urn:mpeg:dash:serverpush:2017:push-template";"a", "b""#
        );
    }
}
