//! What goes wrong between a feature and the host.

use std::any::Any;
use std::fmt::{self, Display, Write};
use std::iter::successors;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use plugyard_abi::{Sink, Status};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::revision::is_host_of_first_release;
use crate::{Encoder, PayloadError, decode, encode};

/// Any error. `?` makes one from other errors, and `.into()` from a string.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// An error from the host, or from a feature that was called through the host.
///
/// ```
/// # use plugyard_protocol::{Error, ErrorKind};
/// fn report(error: &Error) -> &str {
///     match error.kind() {
///         ErrorKind::TimedOut => "Please try again.",
///         _ => error.summary(),
///     }
/// }
///
/// assert_eq!(report(&Error::new(ErrorKind::Failed, "there is no tea left")), "there is no tea left");
/// ```
///
/// A feature can pass an error on with `?`, alone or as the source of its own error. The next caller then still gets its
/// [kind](Self::kind), its [summary](Self::summary), the [feature](Self::feature) in which it began, and any [typed](Self::typed) value.
/// `Display` shows the whole chain of calls, for a log. An `Error` can be sent to any thread.
#[derive(Clone)]
pub struct Error(Box<Inner>);

#[derive(Clone)]
struct Inner {
    kind: ErrorKind,
    message: String,
    /// Whether a feature's own code has returned it, so that the kind is not about that feature.
    is_passed_on: bool,
    origin: Option<Origin>,
    /// The host's value for the problem. It does not cross the boundary.
    detail: Option<Arc<dyn Any + Send + Sync + RefUnwindSafe + UnwindSafe>>,
}

/// How an error began, and the way that it has come. It follows the message in a reply.
#[derive(Clone, Serialize, Deserialize)]
struct Origin {
    summary: String,
    /// The name of a type, and a value of it.
    value: Option<(String, Vec<u8>)>,
    /// Each feature that has failed, and in what, the innermost first.
    calls: Vec<(String, String)>,
}

/// Separates the message of a reply from its origin. UTF-8 has no such byte.
const SEPARATOR: u8 = 0xff;

/// The kinds of [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The other feature returned an error of its own, or the request made no sense.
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
    /// The event queue is at its limit, or too many calls are in flight.
    QueueFull,
    /// A payload is past its limit.
    TooLarge,
    /// A call was not answered in time. It may have been carried out all the same.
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

/// Is added to the status of an error that is passed on. The first release does not know such a
/// status, and so takes it for `Failed`, as it did with every error that a feature returned.
const PASSED_ON: u32 = 0x100;

impl Error {
    /// An error of this kind, with this message.
    #[cold]
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        let message = message.to_string();
        Self(Box::new(Inner { kind, message, is_passed_on: false, origin: None, detail: None }))
    }

    /// An error that carries `value` to whoever gets it, for [`downcast`](Self::downcast).
    ///
    /// ```
    /// # use plugyard_protocol::Error;
    /// #[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
    /// struct OutOfStock(String);
    ///
    /// impl std::fmt::Display for OutOfStock {
    ///     fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
    ///         write!(f, "there is no {} left", self.0)
    ///     }
    /// }
    ///
    /// let error = Error::typed(OutOfStock("tea".to_owned()));
    /// assert_eq!(error.summary(), "there is no tea left");
    /// assert_eq!(error.downcast(), Some(OutOfStock("tea".to_owned())));
    /// ```
    pub fn typed<T: Serialize + Display>(value: T) -> Self {
        let mut error = Self::new(ErrorKind::Failed, &value);
        let value = encode(&value).ok().map(|bytes| (short_name::<T>().to_owned(), bytes.to_vec()));
        error.0.origin =
            Some(Origin { summary: error.0.message.clone(), value, calls: Vec::new() });
        error
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// One line for the program's own users. It is the first line of the original error, or it says that a plugin has crashed.
    pub fn summary(&self) -> &str {
        let text = self.0.origin.as_ref().map_or(&self.0.message, |origin| &origin.summary);
        text.lines().next().unwrap_or_default()
    }

    /// The id of the feature that first returned the error, or that panicked. It is `None` if the host refused the call.
    pub fn feature(&self) -> Option<&str> {
        self.calls().last().map(|(feature, _)| feature)
    }

    /// The calls that the error has ended, outermost first. Each is the id of a feature, and its method, handler or hook.
    pub fn calls(&self) -> impl Iterator<Item = (&str, &str)> {
        let calls = self.0.origin.iter().flat_map(|origin| origin.calls.iter().rev());
        calls.map(|(feature, action)| (&**feature, &**action))
    }

    /// The value that was given to [`typed`](Self::typed). It is `None` unless that value's type has the same name as `T`, and fits `T`.
    pub fn downcast<T: DeserializeOwned>(&self) -> Option<T> {
        let (name, bytes) = self.0.origin.as_ref()?.value.as_ref()?;
        decode(bytes).ok().filter(|_| name == short_name::<T>())
    }
}

/// Without its path, which differs from one crate to another.
fn short_name<T>() -> &'static str {
    let name = std::any::type_name::<T>();
    name.split('<').next().and_then(|path| path.rsplit("::").next()).unwrap_or(name)
}

#[doc(hidden)]
impl Error {
    /// The kind, as it concerns the feature that was called: `Failed` if that only passed it on.
    pub fn direct_kind(&self) -> ErrorKind {
        if self.0.is_passed_on { ErrorKind::Failed } else { self.0.kind }
    }

    /// The same error with another message.
    #[cold]
    pub fn with_message(&self, message: impl Display) -> Self {
        Self(Box::new(Inner { message: message.to_string(), ..(*self.0).clone() }))
    }

    /// The same error, as the caller of `feature` gets it.
    #[cold]
    pub fn failed_in(&self, feature: &str, action: &str) -> Self {
        let mut error = self.with_message(format_args!("{feature} failed in {action}: {self}"));
        let summary = || match self.direct_kind() {
            ErrorKind::Panicked => format!("the plugin `{feature}` has crashed"),
            _ => self.summary().to_owned(),
        };
        let begin = || Origin { summary: summary(), value: None, calls: Vec::new() };
        error
            .0
            .origin
            .get_or_insert_with(begin)
            .calls
            .push((feature.to_owned(), action.to_owned()));
        error
    }

    /// Attaches a value, for [`detail`](Self::detail) to find.
    pub fn with_detail(
        mut self,
        detail: impl Any + Send + Sync + RefUnwindSafe + UnwindSafe,
    ) -> Self {
        self.0.detail = Some(Arc::new(detail));
        self
    }

    /// The attached value, if it is a `T`.
    pub fn detail<T: Any>(&self) -> Option<&T> {
        (&**self.0.detail.as_ref()? as &dyn Any).downcast_ref()
    }

    /// An author's error, with its causes. Only the text, the kind and the origin cross the boundary.
    #[cold]
    pub fn from_author(error: BoxError) -> Self {
        let mut message = error.to_string();
        let chain = || successors(Some::<&dyn std::error::Error>(&*error), |own| own.source());
        for cause in chain().skip(1) {
            let cause = cause.to_string();
            if !message.ends_with(&cause) {
                let _ = write!(message, ": {cause}");
            }
        }
        let kind = chain().find_map(|cause| Some(cause.downcast_ref::<Self>()?.kind()));
        let kind = kind.unwrap_or(ErrorKind::Failed);
        Self(Box::new(Inner {
            kind,
            message,
            is_passed_on: kind != ErrorKind::Failed,
            origin: chain().find_map(|cause| cause.downcast_ref::<Self>()?.0.origin.clone()),
            detail: None,
        }))
    }
}

impl PartialEq for Error {
    fn eq(&self, other: &Self) -> bool {
        (self.0.kind, &self.0.message) == (other.0.kind, &other.0.message)
    }
}

impl Eq for Error {}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}

#[doc(hidden)]
impl From<PayloadError> for Error {
    #[cold]
    fn from(error: PayloadError) -> Self {
        let kind = if error.is_too_large() { ErrorKind::TooLarge } else { ErrorKind::Mismatch };
        Self::new(kind, error)
    }
}

/// The message in the reply of a call that has failed, which is all that the first release reads, and the rest.
pub fn split_failure(reply: &[u8]) -> (&[u8], &[u8]) {
    reply.split_at(reply.iter().position(|&byte| byte == SEPARATOR).unwrap_or(reply.len()))
}

/// Turns the status and the reply of a call across the boundary into a result.
#[inline]
pub fn check(status: Status, reply: &[u8]) -> Result<(), Error> {
    #[cold]
    fn failure(status: Status, reply: &[u8]) -> Error {
        let known = STATUSES.iter().find(|(_, known)| known.0 == status.0 & !PASSED_ON);
        let kind = known.map_or(ErrorKind::Failed, |&(kind, _)| kind);
        let (message, rest) = split_failure(reply);
        let mut error = Error::new(kind, String::from_utf8_lossy(message));
        error.0.origin = rest.get(1..).and_then(|origin| decode(origin).ok());
        error.0.is_passed_on = status.0 & PASSED_ON != 0;
        error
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
        reply.fail(&error.0.message);
        let origin = error.0.origin.as_ref().filter(|_| !is_host_of_first_release());
        if let Some(Ok(origin)) = origin.map(encode) {
            // If there is no room for the origin, the reply has only the message.
            drop(Encoder::new(reply).put_encoded(&[&[SEPARATOR], &origin[..]].concat()));
        }
        let known = STATUSES.iter().find(|(kind, _)| *kind == error.kind());
        let Status(code) = known.map_or(Status::FAILED, |&(_, status)| status);
        Status(if error.0.is_passed_on { code | PASSED_ON } else { code })
    }
    match body(reply) {
        Ok(()) => Status::OK,
        Err(error) => failure(error, reply),
    }
}

#[cfg(test)]
mod tests {
    use plugyard_abi::Buffer;

    use super::*;

    #[derive(Debug)]
    struct Wrapper(Error);

    impl Display for Wrapper {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("no quote")
        }
    }

    impl std::error::Error for Wrapper {
        fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
            Some(&self.0)
        }
    }

    fn across_the_boundary(error: Error) -> (Status, Error) {
        let mut reply = Buffer::default();
        let status = reply.fill(1 << 10, |reply| answer(reply, |_| Err(error)));
        (status, check(status, &reply).unwrap_err())
    }

    #[test]
    fn a_kind_that_a_feature_passes_on_arrives_but_is_not_taken_for_its_own() {
        let busy = Error::new(ErrorKind::Busy, "a is busy");
        assert_eq!(across_the_boundary(busy.clone()).1.direct_kind(), ErrorKind::Busy);
        for (returned, message) in [
            (BoxError::from(busy.clone()), "a is busy"),
            (Wrapper(busy).into(), "no quote: a is busy"),
        ] {
            let (status, error) = across_the_boundary(Error::from_author(returned));
            assert!(
                STATUSES
                    .iter()
                    .all(|(_, known_to_the_first_release)| status != *known_to_the_first_release)
            );
            let (_, error) = across_the_boundary(error.with_message(format_args!("b: {error}")));
            assert_eq!(error, Error::new(ErrorKind::Busy, format_args!("b: {message}")));
            assert_eq!(error.direct_kind(), ErrorKind::Failed);
        }
        assert_eq!(across_the_boundary(Error::from_author("no".into())).0, Status::FAILED);
    }
}
