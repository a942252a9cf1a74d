//! As much XML as S3 speaks: nested elements that hold text. No DTD is read.

const MAX_DEPTH: usize = 16;
/// A page of a thousand objects has about ten thousand.
const MAX_ELEMENTS: usize = 200_000;

/// An element, without its attributes or the prefix of its name.
#[derive(Debug, Default)]
pub(crate) struct Element<'a> {
    pub name: &'a str,
    text: String,
    children: Vec<Element<'a>>,
}

impl<'a> Element<'a> {
    /// The root of a document. `None` unless all of that is there and well formed.
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut rest = str::from_utf8(bytes).ok()?.trim_start_matches('\u{feff}');
        // The first stands for the document.
        let mut open = vec![Self::default()];
        let mut count = 0;
        while let Some((text, markup)) = rest.split_once('<') {
            unescape(text, &mut open.last_mut()?.text)?;
            if let Some(comment) = markup.strip_prefix("!--") {
                rest = comment.split_once("-->")?.1;
            } else if let Some(data) = markup.strip_prefix("![CDATA[") {
                let (data, after) = data.split_once("]]>")?;
                open.last_mut()?.text.push_str(data);
                rest = after;
            } else if markup.starts_with('?') {
                rest = markup.split_once("?>")?.1;
            } else {
                let (tag, after) = markup.split_once('>')?;
                let name = tag.trim_matches('/').split_whitespace().next()?.rsplit(':').next()?;
                if !tag.starts_with('/') {
                    count += 1;
                    if tag.starts_with('!') || open.len() > MAX_DEPTH || count > MAX_ELEMENTS {
                        return None;
                    }
                    open.push(Self { name, ..Self::default() });
                }
                if tag.starts_with('/') || tag.ends_with('/') {
                    let closed = open.pop().filter(|element| element.name == name)?;
                    open.last_mut()?.children.push(closed);
                }
                rest = after;
            }
        }
        let [document] = <[Self; 1]>::try_from(open).ok()?;
        let [root] = <[Self; 1]>::try_from(document.children).ok()?;
        (document.text.trim().is_empty() && rest.trim().is_empty()).then_some(root)
    }

    /// The children that are called `name`.
    pub(crate) fn all(&self, name: &'static str) -> impl Iterator<Item = &Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The text of the first child that is called `name`.
    pub(crate) fn text_of(&self, name: &'static str) -> Option<&str> {
        self.all(name).next().map(|child| child.text.as_str())
    }
}

fn unescape(mut text: &str, out: &mut String) -> Option<()> {
    while let Some((plain, rest)) = text.split_once('&') {
        let (entity, after) = rest.split_once(';')?;
        out.push_str(plain);
        out.push(match entity {
            "amp" => '&',
            "lt" => '<',
            "gt" => '>',
            "quot" => '"',
            "apos" => '\'',
            _ => char::from_u32(match entity.strip_prefix("#x") {
                Some(digits) => u32::from_str_radix(digits, 16).ok()?,
                None => entity.strip_prefix('#')?.parse().ok()?,
            })?,
        });
        text = after;
    }
    out.push_str(text);
    Some(())
}
