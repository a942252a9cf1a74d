//! Cutting a file of the local replica into chunks, as it is read.

use super::chunks::Chunks;
use crate::format::chunker::Class;
use replica::{Basis, Piece, Reader};
use state::{Cause, Digest, Problem, Source};

/// What reading a file has told of it.
pub(crate) struct Cut {
    pub size: u64,
    pub sparse: bool,
    pub fingerprint: Digest,
}

impl Chunks<'_> {
    /// Shows `observe` each piece of a file, and hands `take` each chunk. The outer error is that of
    /// `take`, and the inner the file's.
    pub(crate) async fn cut(
        &mut self,
        (reader, source): (&mut Reader, &Source),
        class: Class,
        observe: &dyn Fn(&Piece<'_>),
        mut take: impl AsyncFnMut(&mut Self, &[u8]) -> Result<(), Problem>,
    ) -> Result<Result<Cut, Problem>, Problem> {
        static ZEROS: [u8; 1 << 16] = [0; _];
        let (mut chunker, mut size, mut sparse) = (self.chunker(class), 0, false);
        let (mut ending, mut trouble) = (Err(Problem::stopped()), None);
        let mut add = async |bytes: &[u8], is_whole: bool| {
            chunker.add(bytes);
            while let Some(chunk) = chunker.next(is_whole) {
                take(self, chunk).await?;
            }
            if turn::stopping() && !is_whole { Err(Problem::stopped()) } else { Ok(()) }
        };
        let mut take_piece = async |piece: Piece<'_>| {
            observe(&piece);
            size += piece.length();
            match piece {
                Piece::Data(bytes) => add(&bytes, false).await?,
                Piece::Zeros(length) => {
                    sparse = true;
                    for start in (0..length).step_by(ZEROS.len()) {
                        add(&ZEROS[..ZEROS.len().min((length - start) as usize)], false).await?;
                    }
                }
                Piece::End(fingerprint) => ending = add(&[], true).await.map(|()| Ok(fingerprint))?,
                Piece::Abort(problem) => ending = Err(problem),
                Piece::Reuse { .. } | Piece::Resume(_) => return Err(Problem::changed()),
            }
            Ok(())
        };
        // Only a lost connection makes a reader stop without blaming the file.
        let emit = async |piece: Piece<'_>| {
            take_piece(piece).await.map_err(|problem| Problem::new(Cause::Lost, trouble.insert(problem)))
        };
        let _ = reader.send(source, &Basis::default(), emit).await;
        match trouble {
            Some(problem) if problem.cause == Cause::Stopped => Ok(Err(problem)),
            Some(problem) => Err(problem),
            None => Ok(ending.map(|fingerprint| Cut { size, sparse, fingerprint })),
        }
    }
}
