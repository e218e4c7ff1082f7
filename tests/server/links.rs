//! The relative links in the README and the manual.

use std::path::Path;

use pulldown_cmark::{BrokenLink, Event, Parser, Tag, TagEnd};

use crate::manual::{DIALECT, pages};

/// The anchors that GitHub gives a page's headings.
fn anchors(text: &str) -> Vec<String> {
    let (mut anchors, mut heading) = (Vec::new(), String::new());
    for event in Parser::new_ext(text, DIALECT) {
        match event {
            Event::Start(Tag::Heading { .. }) => heading.clear(),
            Event::Text(words) | Event::Code(words) => heading += &words,
            Event::End(TagEnd::Heading(_)) => {
                let mut plain = heading.to_lowercase().replace(' ', "-");
                plain.retain(|c| c.is_alphanumeric() || "-_".contains(c));
                let (mut anchor, mut repeats) = (plain.clone(), 0);
                while anchors.contains(&anchor) {
                    repeats += 1;
                    anchor = format!("{plain}-{repeats}");
                }
                anchors.push(anchor);
            }
            _ => {}
        }
    }
    anchors
}

fn resolves(page: &Path, target: &str) -> bool {
    let (file, anchor) = target.split_once('#').map_or((target, None), |(file, anchor)| (file, Some(anchor)));
    let path = if file.is_empty() { page.into() } else { page.parent().unwrap().join(file) };
    match anchor {
        Some(anchor) => std::fs::read_to_string(path).is_ok_and(|text| anchors(&text).contains(&anchor.into())),
        None => !file.is_empty() && path.exists(),
    }
}

fn broken_links(page: &Path) -> Vec<String> {
    let text = std::fs::read_to_string(page).unwrap();
    let (mut broken, mut undefined) = (Vec::new(), Vec::new());
    let note_undefined = |link: BrokenLink| {
        // Brackets alone are usually prose.
        if text[link.span].contains("][") {
            undefined.push(format!("[{}]", link.reference));
        }
        None
    };
    for event in Parser::new_with_broken_link_callback(&text, DIALECT, Some(note_undefined)) {
        if let Event::Start(Tag::Link { dest_url: target, .. } | Tag::Image { dest_url: target, .. }) = event
            && !target.contains("://")
            && !resolves(page, &target)
        {
            broken.push(target.to_string());
        }
    }
    [broken, undefined].concat()
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut broken = Vec::new();
    for page in pages() {
        broken.extend(broken_links(Path::new(&page)).iter().map(|target| format!("{page}: {target}")));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn a_missing_file_or_heading_is_found() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("other.md"), "# 1. What's `a_b`?\n## Twice\n## Twice\n```sh\n# code\n```")
        .unwrap();
    let links = "# Own\n[a](#own) [b](other.md#1-whats-a_b) [c](other.md#twice-1) [d](other.md) [e](https://a.invalid)
                 [f](#twice) [g](other.md#twice-2) [h](other.md#code) ![i](none.png) [j][nowhere]";
    let page = folder.path().join("page.md");
    std::fs::write(&page, links).unwrap();
    assert_eq!(broken_links(&page), ["#twice", "other.md#twice-2", "other.md#code", "none.png", "[nowhere]"]);
}
