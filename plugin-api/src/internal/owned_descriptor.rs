//! Takes over a descriptor that the host gives away.

#![expect(unsafe_code, reason = "a descriptor crosses the boundary as its number")]

use std::os::fd::{FromRawFd, OwnedFd, RawFd};

use plugyard_protocol::messages::{DescriptorRequest, Request};

use super::host_link::HostLink;
use crate::Error;

/// Sends a `Get` or a `Take`.
pub(crate) fn receive(
    link: HostLink<'_>,
    request: DescriptorRequest<'_>,
) -> Result<Option<OwnedFd>, Error> {
    let number: Option<i64> = link.ask(&Request::Descriptor(request))?;
    let number = number.and_then(|number| RawFd::try_from(number).ok());
    // SAFETY: the host answers these requests with an open descriptor that it no longer owns.
    Ok(number.map(|number| unsafe { OwnedFd::from_raw_fd(number) }))
}
