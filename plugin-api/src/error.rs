//! What goes wrong between a feature and the host.

use std::fmt::{self, Display, Write};

use plugyard_abi::{Sink, Status};

use crate::wire::WireError;

/// Any error. `?` makes one from other errors, and `.into()` from a string.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What a plugin's own code returns.
pub type Result<T = (), E = BoxError> = std::result::Result<T, E>;

/// Why the host, or a feature reached through it, did not do what was asked.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Box<(ErrorKind, String)>);

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The other feature returned an error, or the request made no sense.
    Failed,
    /// The other feature panicked.
    Panicked,
    /// The call came back to a feature that is still in the middle of another.
    Busy,
    /// The other feature is not running, or this one has been told to stop.
    Unavailable,
    /// The two features disagree about a type.
    Mismatch,
    /// Nothing within this feature's reach has that name.
    NotFound,
    /// The event queue is at its limit.
    QueueFull,
    /// A payload is past its limit.
    TooLarge,
    /// Another environment did not answer in time. It may still carry the call out.
    TimedOut,
}

const STATUSES: [(ErrorKind, Status); 9] = [
    (ErrorKind::Failed, Status::FAILED),
    (ErrorKind::Panicked, Status::PANICKED),
    (ErrorKind::Busy, Status::BUSY),
    (ErrorKind::Unavailable, Status::UNAVAILABLE),
    (ErrorKind::Mismatch, Status::MISMATCH),
    (ErrorKind::NotFound, Status::NOT_FOUND),
    (ErrorKind::QueueFull, Status::QUEUE_FULL),
    (ErrorKind::TooLarge, Status::TOO_LARGE),
    (ErrorKind::TimedOut, Status::TIMED_OUT),
];

impl Error {
    /// An error of this kind, with this message.
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self(Box::new((kind, message.to_string())))
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.0
    }

    /// An author's error, with its causes. Only the text crosses the boundary.
    #[cold]
    pub(crate) fn from_author(error: BoxError) -> Self {
        let mut message = error.to_string();
        for cause in std::iter::successors(error.source(), |cause| cause.source()) {
            let cause = cause.to_string();
            if !message.ends_with(&cause) {
                let _ = write!(message, ": {cause}");
            }
        }
        Self::new(ErrorKind::Failed, message)
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.1)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}

#[doc(hidden)]
impl From<WireError> for Error {
    #[cold]
    fn from(error: WireError) -> Self {
        let kind = if error.is_too_large() { ErrorKind::TooLarge } else { ErrorKind::Mismatch };
        Self::new(kind, error)
    }
}

/// Turns the status and the reply of a call across the boundary into a result.
#[inline]
pub fn check(status: Status, reply: &[u8]) -> Result<(), Error> {
    #[cold]
    fn failure(status: Status, reply: &[u8]) -> Error {
        let known = STATUSES.iter().find(|(_, known)| *known == status);
        Error::new(known.map_or(ErrorKind::Failed, |row| row.0), String::from_utf8_lossy(reply))
    }
    if status == Status::OK { Ok(()) } else { Err(failure(status, reply)) }
}

/// Answers a call across the boundary with what `body` writes, or with its error.
#[inline(always)]
pub fn answer(
    reply: &mut Sink<'_>,
    body: impl FnOnce(&mut Sink<'_>) -> Result<(), Error>,
) -> Status {
    #[cold]
    fn failure(error: Error, reply: &mut Sink<'_>) -> Status {
        reply.fail(&error.0.1);
        STATUSES.iter().find(|(kind, _)| *kind == error.kind()).map_or(Status::FAILED, |row| row.1)
    }
    match body(reply) {
        Ok(()) => Status::OK,
        Err(error) => failure(error, reply),
    }
}
