//! Values written into PostgreSQL's text formats and JSON. They are bytes, since a SQL_ASCII server's need
//! not be UTF-8.

fn escape(out: &mut Vec<u8>, value: &[u8], is_special: impl Fn(u8) -> bool, write: impl Fn(&mut Vec<u8>, u8)) {
    let mut rest = value;
    while let Some(at) = rest.iter().position(|&byte| is_special(byte)) {
        out.extend_from_slice(&rest[..at]);
        write(out, rest[at]);
        rest = &rest[at + 1..];
    }
    out.extend_from_slice(rest);
}

/// A field of COPY's text format.
pub fn put_copy_field(out: &mut Vec<u8>, value: Option<&[u8]>) {
    let Some(value) = value else { return out.extend_from_slice(br"\N") };
    let letter = |byte| match byte {
        b'\t' => b't',
        b'\n' => b'n',
        b'\r' => b'r',
        other => other,
    };
    escape(
        out,
        value,
        |byte| matches!(byte, b'\\' | b'\t' | b'\n' | b'\r'),
        |out, byte| out.extend([b'\\', letter(byte)]),
    );
}

/// A JSON string, or null.
pub fn put_json(out: &mut Vec<u8>, value: Option<&[u8]>) {
    let Some(value) = value else { return out.extend_from_slice(b"null") };
    out.push(b'"');
    escape(
        out,
        value,
        |byte| matches!(byte, b'"' | b'\\' | ..b' '),
        |out, byte| match byte {
            b'"' | b'\\' => out.extend([b'\\', byte]),
            control => out.extend(format!("\\u{control:04x}").bytes()),
        },
    );
    out.push(b'"');
}

/// An element of an array's text.
pub fn put_element(out: &mut Vec<u8>, value: Option<&[u8]>) {
    let Some(value) = value else { return out.extend_from_slice(b"NULL") };
    out.push(b'"');
    escape(out, value, |byte| matches!(byte, b'"' | b'\\'), |out, byte| out.extend([b'\\', byte]));
    out.push(b'"');
}

pub fn array(elements: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut out = vec![b'{'];
    for element in elements {
        if out.len() > 1 {
            out.push(b',');
        }
        put_element(&mut out, Some(element.as_ref()));
    }
    out.push(b'}');
    out
}
