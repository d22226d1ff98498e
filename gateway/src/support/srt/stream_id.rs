//! Stream ids: a plain name, or `#!::KEY=VALUE,…` as in Haivision's access control guidelines.

const STRUCTURED: &str = "#!::";
const RESOURCE: &str = "r";
const MODE: &str = "m";

/// A plain name stands for a resource of that name.
fn pairs(id: &str) -> Vec<(&str, &str)> {
    match id.strip_prefix(STRUCTURED) {
        Some(list) => list
            .split(',')
            .filter(|pair| !pair.is_empty())
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
            .collect(),
        None if id.is_empty() => Vec::new(),
        None => vec![(RESOURCE, id)],
    }
}

/// How many keys `wanted` asks for, if `given` has them all. An empty `wanted` fits every id.
pub(super) fn fit(wanted: &str, given: &str) -> Option<usize> {
    let given = pairs(given);
    let mut wanted = pairs(wanted);
    wanted.retain(|(key, _)| *key != MODE);
    if wanted.iter().all(|pair| given.contains(pair)) {
        Some(wanted.len())
    } else {
        None
    }
}

/// Whether two configured ids take the same callers.
pub(crate) fn is_same_stream(one: &str, other: &str) -> bool {
    fit(one, other).is_some() && fit(other, one).is_some()
}

/// `publish` or `request`, if the caller says which it wants.
pub(super) fn mode(id: &str) -> Option<&str> {
    let (_, mode) = pairs(id).into_iter().find(|(key, _)| *key == MODE)?;
    Some(mode)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_fits_in_either_form_and_every_other_configured_key_must_be_there() {
        assert_eq!(fit("a", "a"), Some(1));
        assert_eq!(fit("a", "#!::u=me,r=a,m=publish"), Some(1));
        assert_eq!(fit("#!::r=a,m=publish", "a"), Some(1));
        assert_eq!(fit("#!::r=a,s=key", "#!::s=key,r=a"), Some(2));
        assert_eq!(fit("#!::r=a,s=key", "a"), None);
        assert_eq!(fit("a", "ab"), None);
        assert_eq!(fit("a", ""), None);
        assert_eq!(fit("", "anything"), Some(0));
        assert!(is_same_stream("a", "#!::r=a,m=publish"));
        assert!(!is_same_stream("", "a"));
        assert_eq!(mode("#!::r=a,m=request"), Some("request"));
    }
}
