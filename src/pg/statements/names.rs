//! Writes names in one form, without the suffixes that tools generate for each run.

/// Reserved words that end an expression.
pub const OPERANDS: [&str; 6] =
    ["end", "current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"];
/// Those that are not keywords.
const BUILT_IN_TYPES: &str = "bool bpchar bytea cidr date daterange float4 float8 inet int2 int4 int4range int8 \
    int8range json jsonb jsonpath macaddr money numrange oid point regclass regconfig regtype timestamptz timetz \
    tsquery tsrange tstzrange tsvector uuid varbit";

const DBT_MARK: &str = "__dbt_tmp";
/// As in `20240131`. Fewer digits are more likely a year or a number that a person chose.
const FEWEST_STAMP_DIGITS: usize = 8;
/// As in `2024_01_31`.
const DATE_DIGITS: [usize; 3] = [4, 2, 2];
const UUID_DIGITS: usize = 32;

pub fn is_built_in_type(name: &str) -> bool {
    BUILT_IN_TYPES.split(' ').any(|known| known == name)
}

/// The name, in quotes if it needs them, with `#` for a generated suffix.
pub fn form(name: &str) -> String {
    let (stem, mark) = generated_suffix(name).map_or((name, ""), |at| (&name[..at], "#"));
    let is_plain = stem.chars().all(|c| c.is_lowercase() || c.is_ascii_digit() || c == '_')
        && !stem.starts_with(|c: char| c.is_ascii_digit());
    let could_be_keyword = ["null", "true", "false", "user", "all", "default"].contains(&stem)
        || OPERANDS.contains(&stem)
        || stem.starts_with("current_");
    if is_plain && !could_be_keyword {
        return format!("{stem}{mark}");
    }
    format!("\"{}\"{mark}", stem.replace('"', "\"\""))
}

/// Where dbt's suffix, a UUID or a time stamp starts, if the name ends in one.
fn generated_suffix(name: &str) -> Option<usize> {
    if name.ends_with(DBT_MARK) {
        return Some(name.len());
    }
    let run_start = name.trim_end_matches(|c: char| c.is_ascii_hexdigit() || c == '_' || c == '-').len();
    (run_start.max(1)..name.len()).find(|&at| {
        let (stem, suffix) = name.split_at(at);
        let is_uuid = stem.ends_with('_') && suffix.bytes().filter(u8::is_ascii_hexdigit).count() == UUID_DIGITS;
        let groups: Vec<usize> = suffix.split(['_', '-']).map(str::len).collect();
        let is_stamp = (groups[0] >= FEWEST_STAMP_DIGITS || groups.starts_with(&DATE_DIGITS) && stem.ends_with('_'))
            && !suffix.contains(char::is_alphabetic);
        is_uuid || is_stamp || (stem.ends_with(DBT_MARK) && suffix.contains(|c: char| c.is_ascii_digit()))
    })
}
