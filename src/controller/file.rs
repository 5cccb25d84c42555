//! The saved form of a controller, which docs/file-formats.md describes.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::Controller;
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::problem::Problem;

const FORMAT: &str = "difftune-mpc";
/// Each version only adds to the one before, so one reader serves them all.
const VERSION: u64 = 4;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct File<T> {
    format: String,
    version: u64,
    controller: T,
}

/// What every version starts with.
#[derive(Deserialize)]
struct Header {
    format: Option<String>,
    version: Option<u64>,
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("the saved controller is damaged: {cause}"))
}

fn check_header(text: &[u8]) -> Result<()> {
    const FOREIGN: &str = "this is a foreign file, not a saved difftune-mpc controller";
    let header: Header = serde_json::from_slice(text).map_err(|error| {
        if serde_json::from_slice::<IgnoredAny>(text).is_err_and(|e| e.is_eof()) {
            Error::Invalid(format!("the file is truncated: it ends after {} bytes", text.len()))
        } else if text.starts_with(format!("{{\"format\":\"{FORMAT}\"").as_bytes()) {
            damaged(error)
        } else {
            Error::Invalid(format!("{FOREIGN} ({error})"))
        }
    })?;
    ensure!(header.format.as_deref() == Some(FORMAT), "{FOREIGN}");
    match header.version {
        Some(1..=VERSION) => Ok(()),
        Some(newer) if newer > VERSION => Err(Error::Invalid(format!(
            "the file has format version {newer}, which is newer than this release reads \
             ({VERSION}); upgrade difftune-mpc"
        ))),
        _ => Err(damaged("it has no valid format version")),
    }
}

impl Controller {
    /// The whole controller as versioned JSON. Every number reads back bit for bit.
    pub fn to_json(&self) -> String {
        let mut controller = self.program().problem.clone();
        for (parameter, (_, span)) in controller.parameters.iter_mut().zip(self.parameters()) {
            parameter.value.copy_from_slice(&self.values[span]);
        }
        let file = File { format: FORMAT.into(), version: VERSION, controller };
        serde_json::to_string(&file).expect("a problem holds only strings, lists and numbers")
    }

    /// Reads what [`Self::to_json`] wrote, with all the checks of [`Self::new`].
    pub fn from_json(text: &[u8]) -> Result<Self> {
        let limit = limits::FILE_BYTES;
        ensure!(text.len() <= limit, "the file exceeds the size limit of {} MiB", limit >> 20);
        // Editors on Windows add a byte-order mark.
        let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text);
        check_header(text)?;
        let file: File<Problem> = serde_json::from_slice(text).map_err(damaged)?;
        Self::new(file.controller).map_err(damaged)
    }
}
