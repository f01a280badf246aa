//! Messages over a socket: each is a `u32` length in little-endian order, and then a payload.

use std::io::{self, Read, Write};

use plugyard_abi::Buffer;
use plugyard_loader::platform::ipc::Stream;
use plugyard_protocol::{Encoder, MAX_PAYLOAD, MAX_STATE, PayloadError};
use serde::Serialize;

/// The largest message is a setup, with saved state and config.
const MAX_MESSAGE: usize = MAX_STATE + 3 * MAX_PAYLOAD;

pub(crate) fn send(mut stream: &Stream, message: &impl Serialize) -> io::Result<()> {
    stream.write_all(&frame(message).map_err(io::Error::other)?)
}

pub(crate) fn frame(message: &impl Serialize) -> Result<Buffer, PayloadError> {
    let mut frame = Buffer::default();
    frame.fill(size_of::<u32>() + MAX_MESSAGE, |sink| {
        let mut encoder = Encoder::new(sink);
        encoder.put_encoded(&[0; 4]).and_then(|()| encoder.put(message))?;
        let (header, payload) = sink.written().split_at_mut(size_of::<u32>());
        header.copy_from_slice(&(payload.len() as u32).to_le_bytes());
        Ok::<_, PayloadError>(())
    })?;
    Ok(frame)
}

/// The next payload. Memory grows with the bytes that arrive, not with the length that is claimed.
pub(crate) fn receive(mut stream: impl Read) -> io::Result<Vec<u8>> {
    let mut header = [0; 4];
    stream.read_exact(&mut header)?;
    let len = payload_len(header)?;
    let mut payload = Vec::with_capacity(len.min(64 << 10));
    if stream.take(len as u64).read_to_end(&mut payload)? < len {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(payload)
}

/// Takes the first payload off `bytes`, if it is whole.
pub(super) fn split_frame<'a>(bytes: &mut &'a [u8]) -> io::Result<Option<&'a [u8]>> {
    let Some((header, rest)) = bytes.split_first_chunk() else { return Ok(None) };
    Ok(rest.split_at_checked(payload_len(*header)?).map(|(payload, rest)| {
        *bytes = rest;
        payload
    }))
}

fn payload_len(header: [u8; 4]) -> io::Result<usize> {
    match u32::from_le_bytes(header) as usize {
        len @ ..=MAX_MESSAGE => Ok(len),
        len => Err(io::Error::new(
            io::ErrorKind::InvalidData,
            format!("a message of {len} bytes is past the limit"),
        )),
    }
}

#[cfg(test)]
mod tests {
    use plugyard_loader::platform::ipc;

    use super::*;

    #[test]
    fn a_message_arrives_whole_or_is_an_error() {
        let (mut near, far) = ipc::pair().unwrap();
        send(&near, &"hello").unwrap();
        assert_eq!(plugyard_protocol::decode::<&str>(&receive(&far).unwrap()).unwrap(), "hello");
        near.write_all(&[0xff; 4]).unwrap();
        assert_eq!(receive(&far).unwrap_err().kind(), io::ErrorKind::InvalidData);
        near.write_all(&[9, 0, 0, 0, 1]).unwrap();
        drop(near);
        assert_eq!(receive(&far).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }
}
