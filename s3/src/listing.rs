//! The pages of `ListObjectsV2`, and the bounds on following them.

use crate::reply::Garbled;
use crate::xml::Element;
use std::collections::HashSet;
use std::hash::BuildHasher;
use storage::MAX_LISTED;

/// The longest page, in bytes: a thousand of the longest keys with every letter escaped.
pub(crate) const MAX_PAGE: usize = 8 << 20;
/// Enough for the longest listing in pages of a tenth of the usual size.
const MAX_PAGES: usize = MAX_LISTED / 100;
/// How many pages in a row may be empty, as they are where many versioned objects were deleted.
const MAX_EMPTY_PAGES: usize = 1000;
const MAX_TOKEN: usize = 8 << 10;

/// One page of a listing.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Page {
    /// Each key without the vault's prefix, and its size.
    pub objects: Vec<(String, u64)>,
    /// The token for the next page, unless this is the last.
    pub next: Option<String>,
}

impl Page {
    pub(crate) fn parse(body: &[u8], prefix: &str) -> Result<Self, Garbled> {
        let root = Element::parse(body).filter(|root| root.name == "ListBucketResult");
        let root = root.ok_or(Garbled("it is not a whole listing"))?;
        let object = |entry: &Element<'_>| {
            let size = entry.text_of("Size").and_then(|size| size.trim().parse().ok());
            let (key, size) =
                entry.text_of("Key").zip(size).ok_or(Garbled("an entry lacks its key or size"))?;
            // Skipping it would make a store that spells keys in another way look empty.
            let key = key.strip_prefix(prefix).ok_or(Garbled("it lists a key outside the prefix"))?;
            Ok((key.to_owned(), size))
        };
        let token =
            root.text_of("NextContinuationToken").filter(|token| (1..=MAX_TOKEN).contains(&token.len()));
        let next = match root.text_of("IsTruncated").map(str::trim) {
            Some("false") => None,
            Some("true") => Some(token.ok_or(Garbled("the listing goes on, but has no continuation token"))?),
            _ => return Err(Garbled("the listing does not say whether it is complete")),
        };
        Ok(Self {
            objects: root.all("Contents").map(object).collect::<Result<_, _>>()?,
            next: next.map(String::from),
        })
    }
}

/// How far a listing has come.
#[derive(Default)]
pub(crate) struct Progress {
    /// The token to ask with. There is none for the first page.
    pub token: Option<String>,
    /// Hashes of the tokens so far, since those may be long.
    seen: HashSet<u64>,
    objects: usize,
    empty_pages: usize,
}

impl Progress {
    /// Moves past `page`, unless the listing looks as if it would never end.
    pub(crate) fn advance(&mut self, page: &Page) -> Result<(), Garbled> {
        self.objects += page.objects.len();
        self.empty_pages = if page.objects.is_empty() { self.empty_pages + 1 } else { 0 };
        self.token.clone_from(&page.next);
        if page.next.is_some() && !self.seen.insert(self.seen.hasher().hash_one(&page.next)) {
            return Err(Garbled("the listing goes round in a circle"));
        }
        if self.objects > MAX_LISTED || self.seen.len() > MAX_PAGES || self.empty_pages > MAX_EMPTY_PAGES {
            return Err(Garbled("the listing does not end"));
        }
        Ok(())
    }
}
