//! Reading a command line.

use clap::error::ErrorKind;

/// A stray argument may be half of an unquoted connection string, so it is not echoed.
pub fn parse<T: clap::Parser>() -> T {
    T::try_parse().unwrap_or_else(|error| match error.kind() {
        ErrorKind::UnknownArgument | ErrorKind::InvalidSubcommand => {
            let message = "unexpected argument; put quotes around connection strings, and see --help\n";
            clap::Error::raw(error.kind(), message).exit()
        }
        _ => error.exit(),
    })
}
