//! The folder's ASC MHL history (version 2.0). Manifests are never changed, so each batch of takes adds one.

use std::fs;
use std::io::{self, ErrorKind};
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
const IGNORED: [&str; 8] = [".DS_Store", ".webhook", "ascmhl", "ascmhl/", "*.json", "*.ale", "*.csv", "*.tmp"];
const C4_DIGITS: usize = 88;

/// `recordings` have their checksums, and paths under `root`.
pub(super) fn add_generation(root: &Path, recordings: &[(PathBuf, Report)], now: SystemTime) -> Result<(), Error> {
    let (folder, chain_path) = (root.join(FOLDER), root.join(FOLDER).join(CHAIN));
    fs::create_dir_all(&folder).trying_to("create", &folder)?;
    let chain = match fs::read_to_string(&chain_path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            format!("{DECLARATION}{CHAIN_START}{CHAIN_END}")
        }
        read => read.trying_to("read", &chain_path)?,
    };
    let earlier = chain.rsplit_once(CHAIN_END).ok_or_else(|| io::Error::other("it is not an ASC MHL chain"));
    let (earlier, _) = earlier.trying_to("extend", &chain_path)?;
    let listed = fs::read_dir(&folder).trying_to("list", &folder)?.flatten();
    let numbers = listed
        .filter_map(|entry| entry.file_name().to_str()?.strip_suffix(".mhl")?.split('_').next()?.parse::<u32>().ok());
    let number = numbers.max().unwrap_or(0).saturating_add(1);

    let now = Timestamp::try_from(now).unwrap_or_default();
    let root_name = fs::canonicalize(root).ok().and_then(|root| Some(root.file_name()?.to_string_lossy().into_owned()));
    let name = format!("{number:04}_{}_{}Z.mhl", root_name.unwrap_or_default(), now.strftime("%Y-%m-%d_%H%M%S"));
    let manifest = manifest(recordings, &format!("{}+00:00", now.strftime("%Y-%m-%dT%H:%M:%S")));
    replace(&folder.join(&name), manifest.as_bytes())?;
    let (name, id) = (escape(&name), c4(manifest.as_bytes()));
    let link =
        format!("  <hashlist sequencenr=\"{number}\">\n    <path>{name}</path>\n    <c4>{id}</c4>\n  </hashlist>\n");
    replace(&chain_path, format!("{earlier}{link}{CHAIN_END}\n").as_bytes())
}

fn manifest(recordings: &[(PathBuf, Report)], date: &str) -> String {
    let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let (host, version) = (escape(host.trim()), env!("CARGO_PKG_VERSION"));
    let ignored: String = IGNORED.iter().map(|pattern| format!("      <pattern>{pattern}</pattern>\n")).collect();
    let hashes = recordings.iter().map(|(path, report)| {
        let (path, size, sum) =
            (escape(path.to_string_lossy()), report.bytes, report.xxh64.as_deref().unwrap_or_default());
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
    format!("c4{:1>C4_DIGITS$}", bs58::encode(Sha512::digest(bytes)).into_string())
}
