//! A file in transit, piece by piece.

use super::delta::{BLOCK, Basis, Chunks};
use super::file::{OpenFile, hash};
use super::outline::Overlap;
use state::{Algorithm, Digest, Problem};
use std::borrow::Cow;

/// Part of a file in transit. The last piece is always `End` or `Abort`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    /// Bytes of the file.
    Data(Cow<'a, [u8]>),
    /// A hole of this length.
    Zeros(u64),
    /// Bytes that the receiver's old version has.
    Reuse {
        /// Where they start in the old version.
        offset: u64,
        /// How many there are.
        length: u64,
    },
    /// Only as the first piece: this much of the receiver's partial file is right.
    Resume(u64),
    /// The file is whole, and has this fingerprint.
    End(Digest),
    /// The sender has given the file up.
    Abort(Problem),
}

impl Piece<'_> {
    /// The same piece, borrowing nothing.
    pub fn into_owned(self) -> Piece<'static> {
        match self {
            Self::Data(bytes) => Piece::Data(bytes.into_owned().into()),
            Self::Zeros(length) => Piece::Zeros(length),
            Self::Reuse { offset, length } => Piece::Reuse { offset, length },
            Self::Resume(length) => Piece::Resume(length),
            Self::End(fingerprint) => Piece::End(fingerprint),
            Self::Abort(problem) => Piece::Abort(problem),
        }
    }

    /// Whether it ends the file.
    pub fn is_last(&self) -> bool {
        matches!(self, Self::End(_) | Self::Abort(_))
    }

    /// How many bytes of the file it stands for.
    pub fn length(&self) -> u64 {
        match self {
            Self::Data(bytes) => bytes.len() as u64,
            Self::Zeros(length) | Self::Reuse { length, .. } | Self::Resume(length) => *length,
            Self::End(_) | Self::Abort(_) => 0,
        }
    }
}

/// The longest `Zeros` or `Reuse`, so that neither side works for long without a word.
pub(crate) const MAX_SPAN: u64 = 64 << 20;

const PAGE: usize = 4096;

/// Emits all but the last piece, and gives the fingerprint.
pub(crate) async fn pieces(
    file: &OpenFile,
    algorithm: Algorithm,
    basis: &Basis,
    overlaps: &[Overlap],
    emit: &mut impl AsyncFnMut(Piece<'_>) -> Result<(), Problem>,
) -> Result<Digest, Problem> {
    let (mut hasher, mut start) = (algorithm.hasher(), 0);
    if let Some((length, digest)) = basis.partial.filter(|&(length, _)| length <= file.stat.size) {
        hash(&file.handle, 0, length, &mut hasher).await?;
        if hasher.digest() == digest {
            emit(Piece::Resume(length)).await?;
            start = length;
        } else {
            hasher = algorithm.hasher();
        }
    }
    let (table, size, mut span) = (basis.table(algorithm), file.stat.size, Span(None));
    let scale = if table.is_some() { basis.scale } else { 0 };
    for overlap in overlaps.iter().copied().chain([Overlap::new(size, 0, 0)]) {
        // A peer's overlaps can be anything, and the partial file may cover some.
        let end = overlap.offset.saturating_add(overlap.length).clamp(start, size);
        let begin = overlap.offset.clamp(start, end);
        let mut chunks = Chunks::new(&file.handle, start, begin, scale);
        while let Some(chunk) = chunks.next().await? {
            hasher.add(chunk);
            span.push_chunk(chunk, table.as_ref().and_then(|table| table.offset_of(chunk)), file, emit)
                .await?;
        }
        let mut from = overlap.from.saturating_add(begin.saturating_sub(overlap.offset));
        let mut blocks = Chunks::blocks(&file.handle, begin, end);
        while let Some(block) = blocks.next().await? {
            hasher.add(block);
            span.push_chunk(block, Some(from), file, emit).await?;
            from = from.saturating_add(block.len() as u64);
        }
        start = end;
    }
    span.flush(emit).await.map(|()| hasher.digest())
}

/// Splits `bytes` into holes and data, of at most a block each.
pub(crate) fn runs(mut bytes: &[u8], find_holes: bool) -> impl Iterator<Item = (bool, &[u8])> {
    let is_hole = move |page: &[u8]| find_holes && page == &[0; PAGE][..page.len()];
    std::iter::from_fn(move || {
        let hole = is_hole(bytes.chunks(PAGE).next()?);
        let pages = bytes.chunks(PAGE).take(BLOCK / PAGE).take_while(|page| is_hole(page) == hole);
        Some((hole, bytes.split_off(..pages.map(<[u8]>::len).sum())?))
    })
}

/// A `Zeros` or `Reuse` that the next piece may extend.
struct Span(Option<Piece<'static>>);

impl Span {
    /// Adds a `chunk` of `file`, which the receiver may have at an offset.
    async fn push_chunk(
        &mut self,
        chunk: &[u8],
        offset: Option<u64>,
        file: &OpenFile,
        emit: &mut impl AsyncFnMut(Piece<'_>) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        if let Some(offset) = offset {
            return self.push(Piece::Reuse { offset, length: chunk.len() as u64 }, emit).await;
        }
        for (is_hole, run) in runs(chunk, file.stat.has_holes) {
            self.push(if is_hole { Piece::Zeros(run.len() as u64) } else { Piece::Data(run.into()) }, emit)
                .await?;
        }
        Ok(())
    }
    async fn push(
        &mut self,
        next: Piece<'_>,
        emit: &mut impl AsyncFnMut(Piece<'_>) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        match (self.0.as_mut().filter(|span| span.length() + next.length() <= MAX_SPAN), &next) {
            (Some(Piece::Zeros(length)), Piece::Zeros(more)) => *length += more,
            (Some(Piece::Reuse { offset, length }), Piece::Reuse { offset: at, length: more })
                if offset.checked_add(*length) == Some(*at) =>
            {
                *length += more;
            }
            _ => {
                self.flush(emit).await?;
                match next {
                    Piece::Data(_) => emit(next).await?,
                    span => self.0 = Some(span.into_owned()),
                }
            }
        }
        Ok(())
    }

    async fn flush(
        &mut self,
        emit: &mut impl AsyncFnMut(Piece<'_>) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        match self.0.take() {
            Some(span) => emit(span).await,
            None => Ok(()),
        }
    }
}
