//! What one sender wrote, and where in the file each part of it stood.
//!
//! A platform mixes the lines of several senders, such as pods or processes, and may hand them out newest first or in
//! no order. Each sender's lines are gathered and put in order, so that a statement's lines are neighbours again.

use rustc_hash::FxHashMap;

use super::stamp::{self, Stamp, Trend, Zone};
use super::unpack::without_carriage_returns;

#[derive(Clone, Copy, Default)]
pub struct Origin {
    /// In the file, from 1.
    pub line: usize,
    /// When the platform received it.
    pub time: Option<Stamp>,
    pub has_assumed_year: bool,
}

#[derive(Default)]
pub struct Stream {
    pub text: Vec<u8>,
    /// Where each entry starts. The file itself has none.
    entries: Vec<(usize, Origin)>,
    /// The platform has named the process that sent it.
    pub is_of_one_process: bool,
}

impl Stream {
    pub fn of_file(text: Vec<u8>) -> Self {
        Self { text, ..Self::default() }
    }

    pub fn locator(&self) -> Locator<'_> {
        Locator { stream: self, offset: 0, passed: 0 }
    }

    /// A copy in which each entry has been converted.
    pub fn converted(&self, convert: impl Fn(&[u8]) -> Vec<u8>) -> Self {
        if self.entries.is_empty() {
            return Self::of_file(convert(&self.text));
        }
        self.rebuilt((0..self.entries.len()).map(|place| (place, convert(self.entry(place)))))
    }

    fn rebuilt(&self, entries: impl Iterator<Item = (usize, impl AsRef<[u8]>)>) -> Self {
        let mut copy = Self { is_of_one_process: self.is_of_one_process, ..Self::default() };
        for (place, text) in entries {
            copy.entries.push((copy.text.len(), self.entries[place].1));
            copy.text.extend(text.as_ref());
        }
        copy
    }

    fn entry(&self, place: usize) -> &[u8] {
        &self.text[self.entries[place].0..self.entries.get(place + 1).map_or(self.text.len(), |next| next.0)]
    }

    /// How many more of its moments end with a statement's further line than start with one.
    fn moments_in_order(&self) -> isize {
        let is_indented = |place: usize| isize::from(matches!(self.entry(place), [b'\t' | b' ', ..]));
        let (mut first, mut balance) = (0, 0);
        for moment in self.entries.chunk_by(|a, b| a.1.time == b.1.time) {
            if moment[0].1.time.is_some() {
                balance += is_indented(first + moment.len() - 1) - is_indented(first);
            }
            first += moment.len();
        }
        balance
    }

    fn in_order(self, is_newest_first: bool) -> Self {
        let mut places: Vec<usize> = (0..self.entries.len()).collect();
        if is_newest_first {
            places.reverse();
        }
        // A local time may repeat itself when the clocks go back.
        let instant = |&place: &usize| {
            self.entries[place].1.time.filter(|time| matches!(time.zone, Zone::Offset(_))).map(Stamp::ordinal)
        };
        if places.iter().all(|place| instant(place).is_some()) {
            places.sort_by_key(instant);
        }
        if places.is_sorted() {
            return self;
        }
        self.rebuilt(places.into_iter().map(|place| (place, self.entry(place))))
    }
}

/// Finds the origins of places in a stream. It only moves forward, and so passes each byte once.
pub struct Locator<'a> {
    stream: &'a Stream,
    offset: usize,
    /// The entries before this one, or the file's line ends.
    passed: usize,
}

impl Locator<'_> {
    pub fn at(&mut self, offset: usize) -> Origin {
        let Stream { text, entries, .. } = self.stream;
        let offset = offset.clamp(self.offset, text.len());
        let since = std::mem::replace(&mut self.offset, offset);
        if entries.is_empty() {
            self.passed += memchr::memchr_iter(b'\n', &text[since..offset]).count();
            return Origin { line: self.passed + 1, ..Origin::default() };
        }
        while entries.get(self.passed + 1).is_some_and(|next| next.0 <= offset) {
            self.passed += 1;
        }
        entries[self.passed].1
    }

    /// For a slice of the stream's own text.
    pub fn of(&mut self, part: &[u8]) -> Origin {
        self.at(part.as_ptr().addr().saturating_sub(self.stream.text.as_ptr().addr()))
    }
}

#[derive(Clone, Copy, Default)]
pub struct Sender {
    /// A hash of its names.
    pub id: u64,
    pub is_process: bool,
}

/// Sorts the entries of a wrapping by their senders.
#[derive(Default)]
pub struct Streams {
    streams: Vec<Stream>,
    places: FxHashMap<u64, usize>,
    last: usize,
    platform_times: Trend,
    server_times: Trend,
}

impl Streams {
    /// Adds an entry that is a whole line, or several.
    pub fn add_line(&mut self, sender: Sender, origin: Origin, text: &[u8]) {
        self.add_part(sender, origin, text);
        if !text.ends_with(b"\n") {
            let text = &mut self.streams[self.last].text;
            text.pop_if(|byte| *byte == b'\r');
            text.push(b'\n');
        }
    }

    /// Adds an entry whose line may go on in the sender's next one.
    pub fn add_part(&mut self, sender: Sender, origin: Origin, text: &[u8]) {
        self.platform_times.note(origin.time);
        self.server_times.note(origin.time.and(stamp::leading(text)).map(|(time, _)| time));
        self.last = *self.places.entry(sender.id).or_insert(self.streams.len());
        if self.last == self.streams.len() {
            self.streams.push(Stream { is_of_one_process: sender.is_process, ..Stream::default() });
        }
        let stream = &mut self.streams[self.last];
        stream.entries.push((stream.text.len(), origin));
        match memchr::memchr(b'\r', text) {
            Some(_) => stream.text.extend(without_carriage_returns(text.into())),
            None => stream.text.extend(text),
        }
    }

    /// Makes the last entry longer.
    pub fn extend_last(&mut self, origin: Origin, line: &[u8]) {
        match self.streams.get_mut(self.last) {
            Some(stream) => stream.text.extend(line),
            None => self.add_part(Sender::default(), origin, line),
        }
    }

    pub fn finish(self) -> Vec<Stream> {
        // Lines with one time can be ordered in no other way, so they have the first say.
        let in_order: isize = self.streams.iter().map(Stream::moments_in_order).sum();
        let direction = in_order.cmp(&0).then(self.platform_times.direction()).then(self.server_times.direction());
        self.streams.into_iter().map(|stream| stream.in_order(direction.is_lt())).collect()
    }
}
