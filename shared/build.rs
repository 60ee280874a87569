//! Compiles every proto of `proto/geofed/v1`, with no need for `protoc`.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    let root = Path::new("../proto");
    println!("cargo::rerun-if-changed={}", root.display());

    let mut protos = Vec::new();
    for entry in fs::read_dir(root.join("geofed/v1"))? {
        protos.push(entry?.path());
    }
    protos.retain(|path| path.extension().is_some_and(|ending| ending == "proto"));
    protos.sort();

    let mut compiler = protox::Compiler::new([root])?;
    compiler
        .include_source_info(true)
        .include_imports(true)
        .open_files(protos)?;
    let descriptors = PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin");
    fs::write(descriptors, compiler.encode_file_descriptor_set())?;

    tonic_prost_build::configure()
        .bytes(".geofed.v1.ColumnChunk.data")
        .compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
