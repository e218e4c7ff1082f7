//! Finds a file's delimiter and header row, and what its columns hold.

use super::{Line, bad_file, lines};
use crate::problem::error::quoted;
use crate::problem::{Error, Fault, Micros, Result, duration};

/// Titles and notes may come before the header, on up to this many lines.
const MOST_PREAMBLE: usize = 30;
const TEMPLATE: [&str; 7] = ["template", "templates", "templatename", "query", "queryname", "name", "job"];
const VM_TYPE: [&str; 6] = ["vmtype", "vm", "type", "instancetype", "instance", "machine"];
const LATENCY: [&str; 7] = ["latency", "meanlatency", "duration", "time", "runtime", "mean", "elapsed"];
const STDDEV: [&str; 4] = ["stddev", "stdev", "sd", "standarddeviation"];

/// A column's index, and the unit that its heading names.
pub type Amounts = (usize, Option<Micros>);

pub enum Layout {
    Long {
        vm_type: usize,
        latency: Amounts,
        stddev: Option<Amounts>,
    },
    /// Each VM type's column.
    Wide(Vec<(usize, Amounts)>),
}

pub struct Header {
    pub layout: Layout,
    pub template: usize,
    pub width: usize,
    /// Where the data starts.
    pub first_line: usize,
    cells: Vec<String>,
}

pub fn vm_type_named(name: &str, vm_types: &[String]) -> Option<usize> {
    vm_types.iter().position(|known| known == name).or_else(|| {
        let mut alike = (0..vm_types.len()).filter(|&index| vm_types[index].to_lowercase() == name.to_lowercase());
        alike.next().filter(|_| alike.next().is_none())
    })
}

pub fn unknown_type(name: &str) -> Error {
    Error::new(
        Fault::Unknown,
        format!("VM type {} does not exist", quoted(name)),
        "Insert it into wisedb.vm_types first.",
    )
}

/// Splits `Latency (ms)` or `latency_ms` into its name and unit.
fn split_unit(heading: &str) -> (&str, Option<Micros>) {
    let bare = heading.trim_end_matches([')', ']']);
    let unit = bare
        .rsplit_once(['(', '[', '_', ' ', '-', '/'])
        .and_then(|(name, unit)| Some((name, duration::unit(&unit.trim().to_lowercase())?)));
    unit.map_or((heading, None), |(name, unit)| (name.trim_end().trim_end_matches(" in"), Some(unit)))
}

/// The column whose heading is the first of `names` that any has.
fn column(line: &Line, names: &[&str]) -> Result<Option<Amounts>> {
    let plain = |heading: &str| heading.chars().filter(|c| c.is_alphanumeric()).collect::<String>().to_lowercase();
    for name in names {
        let headings = line.cells.iter().map(|heading| split_unit(heading)).enumerate();
        match headings.filter(|(_, (heading, _))| plain(heading) == *name).collect::<Vec<_>>()[..] {
            [] => {}
            [(index, (_, unit))] => return Ok(Some((index, unit))),
            _ => return Err(bad_file(format!("two columns are both called {name}"), "Rename or remove one.")),
        }
    }
    Ok(None)
}

pub fn find(text: &str, vm_types: &[String]) -> Result<(u8, Header)> {
    let mut first = None::<(usize, u8, Result<Header>)>;
    for delimiter in *b",;\t|" {
        let found = lines(text, delimiter)
            .take(MOST_PREAMBLE)
            .find_map(|line| Some((line.number, Header::of(&line, vm_types).transpose()?)));
        if let Some((number, header)) =
            found.filter(|(number, _)| first.as_ref().is_none_or(|(earlier, ..)| number < earlier))
        {
            first = Some((number, delimiter, header));
        }
    }
    let Some((number, delimiter, header)) = first else {
        let start = text.lines().enumerate().find(|(_, line)| !line.trim().is_empty()).unwrap_or_default();
        return Err(bad_file(
            format!("line {}: no header row found at or after {}", start.0 + 1, quoted(start.1)),
            "Head the columns template, vm_type and latency; or template and then names from wisedb.vm_types.",
        ));
    };
    header.map(|header| (delimiter, header)).map_err(|error| error.at(format_args!("line {number}")))
}

impl Header {
    fn of(line: &Line, vm_types: &[String]) -> Result<Option<Self>> {
        let width = line.width();
        let header = |layout, template| Self {
            layout,
            template,
            width,
            first_line: line.number + 1,
            cells: line.cells[..width].to_vec(),
        };
        let named = column(line, &TEMPLATE)?.map(|(index, _)| index);
        if let (Some(template), Some((vm_type, _))) = (named, column(line, &VM_TYPE)?) {
            let seconds =
                line.cells.iter().position(|cell| cell.len() > 1 && duration::unit(&cell.to_lowercase()).is_some());
            let by_unit = seconds.map(|index| (index, duration::unit(&line.cells[index].to_lowercase())));
            if let Some(latency) = column(line, &LATENCY)?.or(by_unit) {
                if line.cells.iter().any(|cell| cell.eq_ignore_ascii_case("unit")) {
                    return Err(bad_file(
                        "a column of units is not read",
                        "Write the unit after each number, or in the heading: latency (ms).",
                    ));
                }
                let stddev = column(line, &STDDEV)?.map(|(index, unit)| (index, unit.or(latency.1)));
                return Ok(Some(header(Layout::Long { vm_type, latency, stddev }, template)));
            }
        }
        let type_of = |heading: &str| {
            let (name, unit) = split_unit(heading);
            vm_type_named(heading, vm_types)
                .map(|vm_type| (vm_type, None))
                .or_else(|| Some((vm_type_named(name, vm_types)?, unit)))
        };
        let Some(first_type) = line.cells.iter().skip(1).position(|cell| type_of(cell).is_some()) else {
            return Ok(None);
        };
        let is_data = width == 3
            && first_type == 0
            && named.is_none()
            && type_of(&line.cells[2]).is_none()
            && line.cells[2].starts_with(|c: char| c.is_ascii_digit());
        if is_data {
            let layout = Layout::Long { vm_type: 1, latency: (2, None), stddev: None };
            return Ok(Some(Self { first_line: line.number, cells: Vec::new(), ..header(layout, 0) }));
        }
        let template = named.unwrap_or(first_type);
        if type_of(&line.cells[template]).is_some() {
            return Err(bad_file("there is no column of templates", "Head the first column template."));
        }
        let others = line.cells[..width].iter().enumerate().filter(|&(index, _)| index != template);
        let columns =
            others.filter_map(|(index, heading)| type_of(heading).map(|(vm_type, unit)| (vm_type, (index, unit))));
        Ok(Some(header(Layout::Wide(columns.collect()), template)))
    }

    /// In a wide table, a column of text is notes, but one of durations is a VM type gone astray.
    pub fn check_other_columns(&self, cells: &[String]) -> Result<()> {
        let is_read = |index: usize| index == self.template || self.duration_columns().any(|column| column == index);
        let is_stray = |&(index, (_, cell)): &(usize, (&String, &String))| {
            !is_read(index) && duration::parse(&cell.replace(',', ".")).is_ok()
        };
        self.cells
            .iter()
            .zip(cells)
            .enumerate()
            .find(is_stray)
            .map_or(Ok(()), |(_, (heading, _))| Err(unknown_type(heading)))
    }

    pub fn is_repeated(&self, cells: &[String]) -> bool {
        !self.cells.is_empty() && cells.starts_with(&self.cells)
    }

    pub fn duration_columns(&self) -> impl Iterator<Item = usize> {
        let columns: Vec<Amounts> = match &self.layout {
            Layout::Long { latency, stddev, .. } => stddev.iter().chain([latency]).copied().collect(),
            Layout::Wide(columns) => columns.iter().map(|&(_, amounts)| amounts).collect(),
        };
        columns.into_iter().map(|(index, _)| index)
    }

    /// A row with fewer cells has been cut short.
    pub fn needed_width(&self) -> usize {
        1 + match self.layout {
            Layout::Long { vm_type, latency, .. } => vm_type.max(latency.0).max(self.template),
            Layout::Wide(_) => self.duration_columns().fold(self.template, usize::max),
        }
    }
}
