//! The folder's ASC MHL history (version 2.0). Manifests are never changed, so each batch of takes
//! adds one.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use jiff::Timestamp;
use quick_xml::escape::escape;
use sha2::{Digest, Sha512};

use crate::error::{Error, PathContext};
use crate::store::{Report, replace};

const FOLDER: &str = "ascmhl";
const CHAIN: &str = "ascmhl_chain.xml";
const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n";
const CHAIN_START: &str = "<ascmhldirectory xmlns=\"urn:ASC:MHL:DIRECTORY:v2.0\">\n";
const CHAIN_END: &str = "</ascmhldirectory>";
/// The usual ones, and the files of ours that change.
const IGNORED: [&str; 8] = [
    ".DS_Store",
    ".webhook",
    "ascmhl",
    "ascmhl/",
    "*.json",
    "*.ale",
    "*.csv",
    "*.tmp",
];
const C4_DIGITS: usize = 88;

/// `recordings` have their checksums, and paths under `root`.
pub(super) fn add_generation(
    root: &Path,
    recordings: &[(PathBuf, Report)],
    now: SystemTime,
) -> Result<(), Error> {
    let folder = root.join(FOLDER);
    fs::create_dir_all(&folder).trying_to("create", &folder)?;
    let chain_path = folder.join(CHAIN);
    let earlier = read_chain(&chain_path)?;
    let number = last_generation(&folder)?.saturating_add(1);

    let now = Timestamp::try_from(now).unwrap_or_default();
    let root_name = folder_name(root).unwrap_or_default();
    let name = format!(
        "{number:04}_{root_name}_{}Z.mhl",
        now.strftime("%Y-%m-%d_%H%M%S")
    );
    let date = format!("{}+00:00", now.strftime("%Y-%m-%dT%H:%M:%S"));
    let manifest = manifest(recordings, &date);
    replace(&folder.join(&name), manifest.as_bytes())?;

    let link = chain_link(number, &name, &manifest);
    let chain = format!("{earlier}{link}{CHAIN_END}\n");
    replace(&chain_path, chain.as_bytes())
}

/// The chain file up to its closing tag, or the start of a new one.
fn read_chain(path: &Path) -> Result<String, Error> {
    let mut chain = match fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Ok(format!("{DECLARATION}{CHAIN_START}"));
        }
        read => read.trying_to("read", path)?,
    };
    let Some(end) = chain.rfind(CHAIN_END) else {
        return Err(Error::new("extend", path, "it is not an ASC MHL chain"));
    };
    chain.truncate(end);
    Ok(chain)
}

/// The highest number of a manifest in `folder`, or 0 if there is none.
fn last_generation(folder: &Path) -> Result<u32, Error> {
    let entries = fs::read_dir(folder).trying_to("list", folder)?.flatten();
    let numbers = entries.filter_map(|entry| {
        let name = entry.file_name();
        let stem = name.to_str()?.strip_suffix(".mhl")?;
        stem.split('_').next()?.parse::<u32>().ok()
    });
    Ok(numbers.max().unwrap_or(0))
}

fn folder_name(folder: &Path) -> Option<String> {
    let path = fs::canonicalize(folder).ok()?;
    Some(path.file_name()?.to_string_lossy().into_owned())
}

fn chain_link(number: u32, name: &str, manifest: &str) -> String {
    let name = escape(name);
    let id = c4(manifest.as_bytes());
    format!(
        r#"  <hashlist sequencenr="{number}">
    <path>{name}</path>
    <c4>{id}</c4>
  </hashlist>
"#
    )
}

fn manifest(recordings: &[(PathBuf, Report)], date: &str) -> String {
    let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let host = escape(host.trim());
    let version = env!("CARGO_PKG_VERSION");
    let ignored: String = IGNORED
        .iter()
        .map(|pattern| format!("      <pattern>{pattern}</pattern>\n"))
        .collect();
    let hashes = recordings.iter().map(|(path, report)| {
        let path = escape(path.to_string_lossy());
        let size = report.bytes;
        let sum = report.xxh64.as_deref().unwrap_or_default();
        format!(
            r#"    <hash>
      <path size="{size}">{path}</path>
      <xxh64 action="original" hashdate="{date}">{sum}</xxh64>
    </hash>
"#
        )
    });
    let hashes: String = hashes.collect();
    format!(
        r#"{DECLARATION}<hashlist version="2.0" xmlns="urn:ASC:MHL:v2.0">
  <creatorinfo>
    <creationdate>{date}</creationdate>
    <hostname>{host}</hostname>
    <tool version="{version}">mxfgw</tool>
  </creatorinfo>
  <processinfo>
    <process>in-place</process>
    <ignore>
{ignored}    </ignore>
  </processinfo>
  <hashes>
{hashes}  </hashes>
</hashlist>
"#
    )
}

/// SMPTE ST 2114: SHA-512 in base 58, padded with the zero digit.
fn c4(bytes: &[u8]) -> String {
    let digits = bs58::encode(Sha512::digest(bytes)).into_string();
    format!("c4{digits:1>C4_DIGITS$}")
}
