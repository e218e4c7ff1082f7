//! A client that sends any message, and writes down all that comes back.

use std::collections::BTreeMap;
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use rustix::net::{Shutdown, shutdown};

use crate::cluster::Cluster;
use crate::deadline::PATIENCE;

trait Socket: Read + Write + Send + AsFd {}
impl<T: Read + Write + Send + AsFd> Socket for T {}

pub struct Raw {
    socket: BufReader<Box<dyn Socket>>,
    pub unsent: Vec<u8>,
    port: u16,
    pub key: Vec<u8>,
    /// As the server has last reported them.
    pub settings: BTreeMap<String, String>,
}

fn text(bytes: &[u8]) -> String {
    bytes.escape_ascii().to_string().replace("\\x00", " ").replace("\\\"", "\"").replace("\\'", "'").trim().into()
}

fn report(body: &[u8]) -> String {
    let field = |kind| body.split(|&byte| byte == 0).find_map(|field| field.strip_prefix(&[kind])).map(text);
    [b'V', b'C', b'M', b'P'].map(field).into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn is_report(line: &str) -> bool {
    ["ERROR", "FATAL", "WARNING", "NOTICE", "closed"].iter().any(|word| line.starts_with(word))
}

fn values(mut rest: &[u8]) -> String {
    let mut values = Vec::new();
    while let Some((length, after)) = rest.split_first_chunk() {
        let length = usize::try_from(i32::from_be_bytes(*length)).ok();
        values.push(length.map_or("NULL".into(), |length| text(&after[..length])));
        rest = &after[length.unwrap_or(0)..];
    }
    values.join("|")
}

/// Without the ids of tables, which differ between databases.
fn columns(mut rest: &[u8]) -> String {
    let mut columns = Vec::new();
    while let Some(end) = rest.iter().position(|&byte| byte == 0) {
        columns.push(format!("{}:{}", text(&rest[..end]), rest[end + 7..end + 19].escape_ascii()));
        rest = &rest[end + 19..];
    }
    columns.join(" ")
}

impl Raw {
    pub fn at(port: u16) -> Self {
        let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).and_then(|()| socket.set_nodelay(true)).unwrap();
        Self::over(Box::new(socket), port)
    }

    pub fn direct(cluster: &Cluster) -> Self {
        let socket = UnixStream::connect(cluster.data.join(".s.PGSQL.5432")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self::over(Box::new(socket), 0)
    }

    fn over(socket: Box<dyn Socket>, port: u16) -> Self {
        Self { socket: BufReader::new(socket), unsent: Vec::new(), port, key: Vec::new(), settings: BTreeMap::new() }
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.unsent.extend(bytes);
        self
    }

    pub fn packet(&mut self, body: &[u8]) -> &mut Self {
        self.bytes(&(body.len() as u32 + 4).to_be_bytes()).bytes(body)
    }

    pub fn message(&mut self, tag: u8, body: impl AsRef<[u8]>) -> &mut Self {
        self.bytes(&[tag]).packet(body.as_ref())
    }

    pub fn start(&mut self, user: &str, parameters: &[(&str, &str)]) -> &mut Self {
        let pairs = [&[("user", user), ("database", "app")], parameters].concat();
        let pairs: String = pairs.iter().map(|(name, value)| format!("{name}\0{value}\0")).collect();
        self.packet(format!("\0\x03\0\0{pairs}\0").as_bytes())
    }

    /// Returns the last line.
    pub fn log_in(&mut self, user: &str, password: &str, parameters: &[(&str, &str)]) -> String {
        self.start(user, parameters);
        loop {
            match self.line() {
                line if line == "password?" => _ = self.message(b'p', format!("{password}\0")),
                line if line.starts_with("ready") || line.starts_with("FATAL") || line == "closed" => return line,
                _ => {}
            }
        }
    }

    pub fn query(&mut self, sql: impl AsRef<[u8]>) -> &mut Self {
        self.message(b'Q', [sql.as_ref(), b"\0"].concat())
    }

    pub fn parse(&mut self, name: &str, sql: &str) -> &mut Self {
        self.message(b'P', format!("{name}\0{sql}\0\0\0"))
    }

    pub fn bind(&mut self, portal: &str, statement: &str, parameters: &[&str], is_binary: bool) -> &mut Self {
        let mut body = format!("{portal}\0{statement}\0\0\0").into_bytes();
        body.extend((parameters.len() as u16).to_be_bytes());
        for parameter in parameters {
            body.extend((parameter.len() as u32).to_be_bytes().into_iter().chain(parameter.bytes()));
        }
        self.message(b'B', [&body[..], &[0, 1, 0, is_binary.into()]].concat())
    }

    pub fn describe(&mut self, portal: &str) -> &mut Self {
        self.message(b'D', format!("P{portal}\0"))
    }

    pub fn execute(&mut self, portal: &str, most_rows: u32) -> &mut Self {
        self.message(b'E', [portal.as_bytes(), b"\0", &most_rows.to_be_bytes()].concat())
    }

    /// With the unnamed statement and portal, and no Sync.
    pub fn extended(&mut self, sql: &str, parameters: &[&str]) -> &mut Self {
        self.parse("", sql).bind("", "", parameters, false).describe("").execute("", 0)
    }

    pub fn sync(&mut self) -> &mut Self {
        self.message(b'S', "")
    }

    /// A peer that has closed shows in the next read.
    pub fn send(&mut self) -> &mut Self {
        _ = self.socket.get_mut().write_all(&std::mem::take(&mut self.unsent));
        self
    }

    pub fn byte(&mut self) -> Option<u8> {
        let mut byte = [0];
        self.send().socket.read_exact(&mut byte).ok().map(|()| byte[0])
    }

    pub fn next(&mut self) -> Option<(u8, Vec<u8>)> {
        let (tag, mut length) = (self.byte()?, [0; 4]);
        self.socket.read_exact(&mut length).ok()?;
        let mut body = vec![0; u32::from_be_bytes(length) as usize - 4];
        self.socket.read_exact(&mut body).ok().map(|()| (tag, body))
    }

    pub fn line(&mut self) -> String {
        let Some((tag, body)) = self.next() else { return "closed".into() };
        if let Some((name, value)) = text(&body).split_once(' ').filter(|_| tag == b'S') {
            self.settings.insert(name.into(), value.into());
        }
        match tag {
            b'D' => format!("row {}", values(&body[2..])),
            b'd' => format!("row {}", text(&body)),
            b'T' => format!("columns {}", columns(&body[2..])),
            b'E' | b'N' => report(&body),
            b'Z' => format!("ready {}", text(&body)),
            b'A' => format!("notification {}", text(&body[4..])),
            b'R' if body == [0, 0, 0, 3] => "password?".into(),
            b'K' => {
                self.key = body;
                "key".into()
            }
            _ => format!("{} {}", tag as char, text(&body)).trim().into(),
        }
    }

    /// Up to the next ReadyForQuery.
    pub fn lines(&mut self) -> Vec<String> {
        let mut lines = vec![self.line()];
        while lines.last().is_some_and(|last| !last.starts_with("ready") && last != "closed") {
            lines.push(self.line());
        }
        lines
    }

    pub fn next_report(&mut self) -> String {
        std::iter::repeat_with(|| self.line()).find(|line| is_report(line)).unwrap()
    }

    /// Sends the last bytes, and reads until the other side closes too.
    pub fn hang_up(&mut self) {
        _ = shutdown(self.send().socket.get_ref(), Shutdown::Write);
        while self.next().is_some() {}
    }

    /// Only the rows, errors and notices.
    pub fn answer(&mut self) -> String {
        let lines = self.lines();
        let kept = lines.iter().filter_map(|line| line.strip_prefix("row ").or(is_report(line).then_some(line)));
        kept.collect::<Vec<_>>().join("\n")
    }

    pub fn ask(&mut self, sql: &str) -> String {
        self.query(sql).answer()
    }

    #[track_caller]
    pub fn expect(&mut self, sql: &str, expected: &str) {
        assert_eq!(self.ask(sql), expected, "{sql}");
    }

    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        let answer = self.ask(sql);
        assert!(!answer.contains("ERROR") && !answer.contains("closed"), "{sql}: {answer}");
    }

    /// Returns once the cancel has been taken, as libpq does.
    pub fn cancel(&mut self) {
        let body = [&80877102_u32.to_be_bytes(), &self.send().key[..]].concat();
        assert_eq!(Self::at(self.port).packet(&body).byte(), None);
    }
}
