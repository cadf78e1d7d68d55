//! Text as editors and shells save it: UTF-8 or UTF-16, with any byte-order mark and line ending.

use std::path::Path;

pub fn read_bytes(path: &Path) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| match path.to_string_lossy() {
        pasted if pasted.contains("-----BEGIN") => "the value is PEM text, not the name of a file".to_owned(),
        name if is_surely_a_name(path) => format!("cannot read {name}: {error}"),
        _ => format!("cannot read the file, which is not named here in case the value is a secret: {error}"),
    })
}

/// Anything else may be the secret itself, written in place of its file.
fn is_surely_a_name(path: &Path) -> bool {
    const EXTENSIONS: [&str; 9] = ["toml", "json", "pem", "crt", "cer", "der", "key", "jwt", "txt"];
    let has_extension = path.extension().is_some_and(|extension| EXTENSIONS.iter().any(|known| extension == *known));
    // Kubernetes mounts a service account's under that name.
    has_extension || path.ends_with("token") || path.exists()
}

pub fn read_text(path: &Path) -> Result<String, String> {
    decode(&read_bytes(path)?).map_err(|cause| format!("cannot decode {}: {cause}", path.display()))
}

pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let from_utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| rest.is_empty()).ok_or("it is not valid UTF-16".to_owned())
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => Err("it is UTF-32".to_owned()),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            format!("line {line} is not valid UTF-8")
        }),
    }?;
    // Files that were joined with `cat` keep the mark of each.
    Ok(text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n").replace("\r\n", "\n"))
}
