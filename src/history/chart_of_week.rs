//! The rhythms that were found, each as its line and a strip of the week.

use crate::advise::charts::{LEFT, RIGHT, escape, line, rect, svg, text};
use crate::online::rhythm::Line;
use crate::problem::calendar::{DAY_NAMES, MINUTES_A_DAY, MINUTES_A_WEEK, Minute};

const ROW: f64 = 40.0;
/// A burst of a minute would be too thin to see.
const THINNEST: f64 = 2.5;

pub fn draw(rhythms: &[&Line]) -> String {
    let x = |minute: Minute| LEFT + (RIGHT - LEFT) * minute as f64 / MINUTES_A_WEEK as f64;
    let (mut out, mut y) = (String::new(), 18.0);
    for (name, day) in DAY_NAMES.iter().zip(0..) {
        text(&mut out, x(day * MINUTES_A_DAY + MINUTES_A_DAY / 2), 12.0, "middle faint", &name[..3]);
    }
    for rhythm in rhythms {
        let (words, top) = (escape(&rhythm.text), y + 20.0);
        text(&mut out, LEFT, y + 15.0, "", &words);
        // One that follows the month has no place in a week.
        if rhythm.in_week.is_empty() {
            y += ROW / 2.0;
            continue;
        }
        rect(&mut out, [LEFT, top, RIGHT - LEFT, 14.0], "class=\"vacant\"", &words);
        for day in 1..7 {
            line(&mut out, [x(day * MINUTES_A_DAY), top, x(day * MINUTES_A_DAY), top + 14.0], "grid");
        }
        let class = if rhythm.vms > 0 { "class=\"bar wisedb\"" } else { "class=\"bar load\"" };
        for span in &rhythm.in_week {
            let parts = [span.start..span.end.min(MINUTES_A_WEEK), 0..span.end - MINUTES_A_WEEK];
            for part in parts.into_iter().filter(|part| !part.is_empty()) {
                let width = (x(part.end) - x(part.start)).max(THINNEST);
                rect(&mut out, [x(part.start), top, width, 14.0], class, "");
            }
        }
        y += ROW;
    }
    svg(y, "When in the week each rhythm's work comes", &out)
}
