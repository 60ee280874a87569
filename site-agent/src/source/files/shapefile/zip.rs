//! Shapefiles in a zip archive.

use std::io::Read;

use geofed_shared::{Error, Result};
use zip::ZipArchive;
use zip::result::ZipError;

use crate::source::files::object::{Object, Reader, from_io, is_hidden};

fn open(archive: &Object) -> Result<(ZipArchive<Reader>, Vec<String>)> {
    let archive = ZipArchive::new(archive.reader()).map_err(failure)?;
    let names = archive.file_names().map(|name| name.map(String::from));
    let mut names: Vec<_> = names.collect::<Result<_, _>>().map_err(failure)?;
    // macOS adds a hidden twin of each file.
    names.retain(|name| !name.starts_with("__MACOSX") && !name.rsplit('/').take(1).any(is_hidden));
    Ok((archive, names))
}

/// The path of each `.shp`.
pub(in crate::source::files) fn members(archive: &Object) -> Result<Vec<String>> {
    let (_, mut names) = open(archive)?;
    names.retain(|name| name.to_ascii_lowercase().ends_with(".shp"));
    Ok(names)
}

/// Temporary copies of the files of one shapefile, or of the only one.
pub(in crate::source::files) fn unzip(
    archive: &Object,
    member: Option<&str>,
) -> Result<Vec<Object>> {
    let only = members(archive)?.pop();
    let member = member
        .or(only.as_deref())
        .ok_or_else(|| Error::bad_data("it holds no shapefile"))?;
    let ((mut archive, names), mut files) = (open(archive)?, Vec::new());
    for extension in ["shp", "shx", "dbf", "prj", "cpg"] {
        let wanted = format!("{}{extension}", &member[..member.len() - 3]);
        if let Some(name) = names.iter().find(|name| name.eq_ignore_ascii_case(&wanted)) {
            let file = Object::temporary(vec![name.clone()], |out| {
                let packed = archive.by_name(name).map_err(failure)?;
                let stated = packed.size();
                let copied = std::io::copy(&mut packed.take(stated.saturating_add(1)), out);
                match copied.map_err(from_io)? == stated {
                    true => Ok(()),
                    false => Err(Error::bad_data("its size is not what the archive states")),
                }
            });
            files.push(file.map_err(|error| error.context(name))?);
        }
    }
    Ok(files)
}

fn failure(cause: ZipError) -> Error {
    match cause {
        ZipError::Io(cause) => from_io(cause),
        other => Error::bad_data(format_args!("the archive is cut short or damaged: {other}")),
    }
}
