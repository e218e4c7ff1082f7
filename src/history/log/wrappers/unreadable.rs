//! Names the wrappings that are known but not read. Each would put its own marks into the statements.

use crate::history::log::lines::{has, without_stray_bytes};
use crate::history::log::losses::OWN_COPY_HINT;
use crate::problem::{Error, Fault, Result};

const JSON_HINT: &str = "Ask for JSON instead: gcloud --format=json, aws --output json, or az --output json.";
/// What gcloud and the AWS command start a line of YAML with.
const YAML_KEYS: [&str; 5] = ["textPayload: ", "insertId: ", "LogFileData: ", "- eventId: ", "- ingestionTime: "];

/// `lead` is the first lines, up to the telling one.
pub fn check_text(lead: &[&[u8]], telling_line: &[u8]) -> Result<()> {
    let starts = |line: &[u8], start: &str| without_stray_bytes(line).starts_with(start.as_bytes());
    let any_starts = |options: &[&str]| lead.iter().any(|line| options.iter().any(|start| starts(line, start)));
    let is_yaml_value = lead.iter().rev().take(2).any(|line| starts(line, "message: ") || starts(line, "- message: "));
    let is_element = starts(telling_line, "<") && has(telling_line, "</") && telling_line.trim_ascii().ends_with(b">");
    let (form, hint) = if any_starts(&YAML_KEYS) || is_yaml_value {
        ("YAML", JSON_HINT)
    } else if starts(telling_line, "|") && any_starts(&["+--", "|--", "| --", "---"]) {
        ("a table drawn with bars", JSON_HINT)
    } else if any_starts(&["RESULTS\t"]) {
        ("the text output of CloudWatch Logs Insights", JSON_HINT)
    } else if ["EVENTS ", "True ", "False "].iter().any(|start| starts(telling_line, start)) {
        ("text output of the AWS command that has lost its tabs", JSON_HINT)
    } else if lead.iter().any(|line| has(line, ", @message")) {
        ("a table with spaces after its commas", OWN_COPY_HINT)
    } else if starts(telling_line, "MESSAGE=") {
        ("journalctl's verbose form", "Use journalctl --all -o json.")
    } else if any_starts(&["<?xml", "<!DOCTYPE", "<!doctype", "<html", "<Event", "<DownloadDBLog"]) || is_element {
        ("XML or HTML", "Export the log as JSON or as plain text.")
    } else if any_starts(&["{\\rtf"]) {
        ("rich text (RTF)", OWN_COPY_HINT)
    } else {
        return Ok(());
    };
    Err(Error::new(Fault::BadFile, format!("the log is in {form}, which cannot be read"), hint))
}
