//! Writes a `#[test]` for each case in `cases/*.cases`, in a module for each file.

use std::error::Error;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=cases");
    let mut code = String::new();
    for entry in fs::read_dir("cases")? {
        let path = entry?.path();
        if path
            .extension()
            .is_none_or(|extension| extension != "cases")
        {
            continue;
        }
        let module = path.file_stem().unwrap_or_default().display();
        writeln!(code, "mod {module} {{")?;
        for case in fs::read_to_string(&path)?.split("\n== ").skip(1) {
            let name = identifier(case.lines().next().unwrap_or_default());
            writeln!(code, "#[test] fn r#{name}() {{ super::check({case:?}); }}")?;
        }
        writeln!(code, "}}")?;
    }
    Ok(fs::write(
        Path::new(&env::var("OUT_DIR")?).join("cases.rs"),
        code,
    )?)
}

fn identifier(title: &str) -> String {
    let words = title.split(|c: char| !c.is_ascii_alphanumeric());
    let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
    words.join("_").to_lowercase()
}
