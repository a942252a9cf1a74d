//! Streaming zstd: one stream each way for the whole connection, so small files share a dictionary.

use crate::queue::Queue;
use std::io;
use tlv::{Frame, MAX_VALUE, Malformed};
use zstd::stream::raw::{CParameter, DParameter, Decoder, Encoder, InBuffer, Operation, OutBuffer};

/// The type of a frame that holds the next bytes of the stream.
pub(crate) const PACKED: u8 = 10;
const LEVEL: i32 = 3;
/// 4 MiB, which is also the most that a peer can make a decoder hold.
const WINDOW_LOG: u32 = 22;
/// The most that one frame may unpack to.
const MAX_UNPACKED: usize = 1 << 20;
/// The most that is packed between two flushes.
const SLICE: usize = MAX_UNPACKED / 2;
/// Less than this is not worth a frame, or the memory of a compressor.
const LEAST: usize = 256;
/// The longest stretch of noise that is sent as it is, after data that did not shrink.
const MAX_BACK_OFF: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct Packer {
    encoder: Option<Encoder<'static>>,
    /// How much has gone into zstd's current frame.
    framed: usize,
    /// How much more to send as it is, and how much after the next disappointment.
    skip: usize,
    back_off: usize,
}

impl Packer {
    /// Appends `plain` to `out` as packed frames. False if it is better sent as it is.
    pub(crate) fn pack(&mut self, plain: &[u8], out: &mut Vec<u8>) -> io::Result<bool> {
        if plain.len() < LEAST || (self.skip > 0 && looks_like_noise(plain)) {
            self.skip = self.skip.saturating_sub(plain.len());
            return Ok(false);
        }
        let encoder = match &mut self.encoder {
            Some(encoder) => encoder,
            None => {
                let mut encoder = Encoder::new(LEVEL)?;
                encoder.set_parameter(CParameter::WindowLog(WINDOW_LOG))?;
                self.encoder.insert(encoder)
            }
        };
        for slice in plain.chunks(SLICE) {
            let mut packed = Vec::with_capacity(zstd::zstd_safe::compress_bound(slice.len()) + 1024);
            let (mut input, mut output) = (InBuffer::around(slice), OutBuffer::around(&mut packed));
            while input.pos() < slice.len() {
                encoder.run(&mut input, &mut output)?;
            }
            self.framed += slice.len();
            // Once its window has wrapped around, zstd is a fifth slower. A new frame costs a few bytes in a thousand.
            if self.framed + SLICE > 1 << WINDOW_LOG {
                while encoder.finish(&mut output, true)? > 0 {}
                self.framed = 0;
            } else {
                while encoder.flush(&mut output)? > 0 {}
            }
            packed.chunks(MAX_VALUE).for_each(|value| Frame { kind: PACKED, value }.write(out));
        }
        if out.len() < plain.len() - plain.len() / 32 {
            (self.skip, self.back_off) = (0, 0);
        } else if plain.len() > MAX_VALUE {
            self.skip = self.back_off;
            self.back_off = (2 * self.back_off).clamp(plain.len(), MAX_BACK_OFF);
        }
        Ok(true)
    }
}

/// A cheap look, by which text that follows a video need not wait for the back-off to end. Of 256
/// random bytes about 160 differ, and of 256 bytes of text fewer than 80.
fn looks_like_noise(plain: &[u8]) -> bool {
    plain.chunks(32 * 1024).filter_map(<[u8]>::last_chunk::<256>).all(|sample| {
        let mut seen = [false; 256];
        sample.iter().for_each(|&byte| seen[usize::from(byte)] = true);
        seen.iter().filter(|&&seen| seen).count() > 128
    })
}

#[derive(Default)]
pub(crate) struct Unpacker(Option<Decoder<'static>>);

impl Unpacker {
    pub(crate) fn unpack(&mut self, packed: &[u8], out: &mut Queue) -> Result<(), Malformed> {
        match self.run(packed, out) {
            Ok(true) => Ok(()),
            Ok(false) => Err(Malformed("it unpacks to more than 1 MiB")),
            Err(_) => Err(Malformed("it is no zstd stream with a window of at most 4 MiB")),
        }
    }

    fn run(&mut self, packed: &[u8], out: &mut Queue) -> io::Result<bool> {
        let decoder = match &mut self.0 {
            Some(decoder) => decoder,
            None => {
                let mut decoder = Decoder::new()?;
                decoder.set_parameter(DParameter::WindowLogMax(WINDOW_LOG))?;
                self.0.insert(decoder)
            }
        };
        let (mut input, mut total) = (InBuffer::around(packed), 0);
        let room = (8 * packed.len()).clamp(4096, 128 * 1024);
        while total <= MAX_UNPACKED {
            let count = out.fill(room, |room| {
                let mut output = OutBuffer::around(room);
                decoder.run(&mut input, &mut output).map(|_| output.pos())
            })?;
            total += count;
            if count < room && input.pos() == packed.len() {
                break;
            }
        }
        Ok(total <= MAX_UNPACKED)
    }
}
