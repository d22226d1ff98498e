//! Where the config comes from: a text, with flags laid over it. The page's changes are made to that text.

use std::fs;
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use toml_edit::{DocumentMut, Item, Table};

use super::edit::Edit;
use super::error::UsageError;
use super::load;
use super::overrides::Overrides;
use super::settings::Config;
use super::typed::trim;

/// What flags start from when they name the inputs and there is no file.
const WITHOUT_OUTPUTS: &str = "record.dir = ''\nspool.dir = ''\nhttp.listen = ''\n";
/// With neither, this file is used if it is there, and is made by the first change on the page.
const USUAL_FILE: &str = "mxfgw.toml";
const FIRST_TEXT: &str = "[[input]]\nname = \"cam\"\nurl = \"rtp://127.0.0.1:5004\"\n";

pub(crate) struct ConfigSource {
    path: Option<PathBuf>,
    /// What stands in for a file that there is not, or not yet.
    text: Option<String>,
    flags: Overrides,
}

/// A change that is ready to be saved.
pub(crate) struct Draft {
    pub config: Config,
    text: String,
    file: Option<tempfile::NamedTempFile>,
}

impl ConfigSource {
    pub(crate) fn new(path: Option<PathBuf>, flags: Overrides) -> Result<ConfigSource, UsageError> {
        let source = ConfigSource {
            text: path.is_none().then(|| WITHOUT_OUTPUTS.into()),
            path,
            flags,
        };
        let is_idle = |config: Config| config.inputs.is_empty() && !config.ingest.enabled;
        if source.path.is_none()
            && is_idle(source.flags.lay_over(load::parse("", WITHOUT_OUTPUTS)?)?)
        {
            return Ok(ConfigSource {
                path: Some(USUAL_FILE.into()),
                text: Some(FIRST_TEXT.into()),
                ..source
            });
        }
        Ok(source)
    }

    /// One that is kept nowhere.
    pub(crate) fn of(config: &Config) -> Result<ConfigSource> {
        Ok(ConfigSource {
            path: None,
            text: Some(toml::to_string(config)?),
            flags: Overrides::default(),
        })
    }

    pub(crate) fn has_file(&self) -> bool {
        self.path.is_some()
    }

    fn text(&self) -> Result<String, UsageError> {
        match (&self.path, &self.text) {
            (Some(path), text) if text.is_none() || path.exists() => load::read(path),
            (_, text) => Ok(text.clone().unwrap_or_default()),
        }
    }

    fn name(&self) -> String {
        self.path
            .as_ref()
            .map_or_else(|| "the config".into(), |path| path.display().to_string())
    }

    /// The config as it is now, checked.
    pub(crate) fn config(&self) -> Result<Config, UsageError> {
        let text = self.text()?;
        let config = self.flags.lay_over(load::parse(&self.name(), &text)?)?;
        config.check().map_err(|error| {
            if self.has_file() {
                load::locate(&self.name(), &text, error)
            } else {
                error
            }
        })?;
        Ok(config)
    }

    /// The file keeps its comments and its layout. Nothing is changed yet, but for a password's own file.
    pub(crate) fn draft(&self, edit: &Edit) -> Result<Draft> {
        let text = self.text()?;
        load::parse(&self.name(), &text)?;
        let mut document: DocumentMut = text.parse()?;
        let secret = edit
            .password
            .as_ref()
            .map(|password| self.keep_secret(&edit.name, password))
            .transpose()?;
        apply(&mut document, edit, secret)?;
        let text = document.to_string();
        let config = self.flags.lay_over(load::parse(&self.name(), &text)?)?;
        config.check()?;
        let file = self.path.as_deref().map(|path| {
            beside(path, &text).with_context(|| format!("cannot write {}", path.display()))
        });
        Ok(Draft {
            config,
            file: file.transpose()?,
            text,
        })
    }

    pub(crate) fn save(&mut self, Draft { text, file, .. }: Draft) -> Result<()> {
        match self.path.as_deref().zip(file) {
            Some((path, file)) => drop(
                file.persist(real(path))
                    .with_context(|| format!("cannot write {}", path.display()))?,
            ),
            None => self.text = Some(text),
        }
        Ok(())
    }

    /// Each gets a new file, so that a change that is refused leaves the one in use alone.
    fn keep_secret(&self, name: &str, password: &str) -> Result<String> {
        let path = self
            .path
            .as_deref()
            .ok_or_else(|| UsageError("a password can be kept only beside a config file".into()))?;
        let folder = real(path).with_file_name("secrets");
        let write = || {
            fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&folder)?;
            let mut file = tempfile::Builder::new()
                .prefix(&format!("{name}-"))
                .tempfile_in(&folder)?;
            file.write_all(password.as_bytes())
                .and_then(|()| file.as_file().sync_all())?;
            anyhow::Ok(format!("file:{}", file.keep()?.1.display()))
        };
        write().with_context(|| format!("cannot write to {}", folder.display()))
    }
}

fn real(path: &Path) -> PathBuf {
    fs::canonicalize(path)
        .or_else(|_| std::path::absolute(path))
        .unwrap_or_else(|_| path.into())
}

/// A file with `text` that can take `path`'s place.
fn beside(path: &Path, text: &str) -> std::io::Result<tempfile::NamedTempFile> {
    let mut file = tempfile::NamedTempFile::new_in(real(path).parent().unwrap_or(Path::new(".")))?;
    file.write_all(text.as_bytes())?;
    fs::metadata(path)
        .into_iter()
        .try_for_each(|own| file.as_file().set_permissions(own.permissions()))?;
    file.as_file().sync_all().map(|()| file)
}

fn apply(
    document: &mut DocumentMut,
    Edit {
        list, name, fields, ..
    }: &Edit,
    secret: Option<String>,
) -> Result<(), UsageError> {
    let mut entries = document
        .remove(list)
        .and_then(|item| item.into_array_of_tables().ok())
        .unwrap_or_default();
    let is_meant = |(at, entry): (usize, &Table)| match entry
        .get("name")
        .and_then(Item::as_str)
        .map(trim)
        .filter(|own| !own.is_empty())
    {
        Some(own) => own == name,
        None => (at + 1).to_string() == *name,
    };
    let found = entries.iter().enumerate().position(is_meant);
    match (found, fields) {
        (Some(at), None) => drop(entries.remove(at)),
        (None, None) => {
            return Err(UsageError(format!(
                "the config has no {list} named {name}; a flag's cannot be removed here"
            )));
        }
        (at, Some(fields)) => {
            if at.is_none() {
                entries.push(Table::from_iter([("name", name.as_str())]));
            }
            let at = at.unwrap_or(entries.len() - 1);
            for (key, value) in fields
                .iter()
                .cloned()
                .chain(secret.map(|secret| ("secret", secret)))
            {
                match entries.get_mut(at) {
                    Some(entry) if value.is_empty() => drop(entry.remove(key)),
                    Some(entry) if entry.get(key).and_then(Item::as_str) != Some(&value) => {
                        entry[key] = toml_edit::value(value)
                    }
                    _ => {}
                }
            }
        }
    }
    document.insert(list, entries.into());
    Ok(())
}
