//! AWS Signature Version 4, as S3 takes it: the path is encoded once and never tidied.

use jiff::Timestamp;
use ring::{digest, hmac};
use state::text::hex;

/// Who is calling. It has no `Debug`, so that it cannot get into a message.
pub(crate) struct Credentials {
    pub id: String,
    pub secret: String,
    pub token: Option<String>,
}

/// The parts of a request that are signed.
pub(crate) struct Unsigned<'a> {
    pub method: &'a str,
    /// Not yet encoded, like the query.
    pub path: &'a str,
    pub query: &'a [(&'a str, String)],
    /// With names in lower case, `host` among them.
    pub headers: Vec<(&'a str, String)>,
    /// From [`payload_hash`].
    pub payload: &'a str,
}

/// The SHA-256 of a body in hex, worked out without holding up other tasks.
pub(crate) async fn payload_hash(body: &[u8]) -> String {
    let mut context = digest::Context::new(&digest::SHA256);
    for part in body.chunks(1 << 20) {
        context.update(part);
        turn::spend_bytes(part.len()).await;
    }
    hex(context.finish().as_ref())
}

fn encode(text: &str) -> String {
    let mut encoded = String::with_capacity(text.len());
    for byte in text.bytes() {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            encoded.push(byte.into());
        } else {
            encoded += &format!("%{byte:02X}");
        }
    }
    encoded
}

fn mac(key: &[u8], text: &str) -> Vec<u8> {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), text.as_bytes()).as_ref().to_vec()
}

impl Unsigned<'_> {
    /// The request line and the headers, without the empty line that ends them.
    pub(crate) fn sign(self, credentials: &Credentials, region: &str, now: Timestamp) -> String {
        let Self { method, path, query, mut headers, payload } = self;
        let (day, time) = (now.strftime("%Y%m%d").to_string(), now.strftime("%Y%m%dT%H%M%SZ").to_string());
        headers.extend([("x-amz-content-sha256", payload.into()), ("x-amz-date", time.clone())]);
        headers.extend(credentials.token.clone().map(|token| ("x-amz-security-token", token)));
        headers.sort();
        let names = headers.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";");
        let lines = |colon: &str, end: &str| -> String {
            headers.iter().flat_map(|(name, value)| [name, colon, value, end]).collect()
        };

        let path = path.split('/').map(encode).collect::<Vec<_>>().join("/");
        let mut pairs: Vec<_> = query.iter().map(|(name, value)| (encode(name), encode(value))).collect();
        pairs.sort();
        let query = pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&");

        let canonical = format!("{method}\n{path}\n{query}\n{}\n{names}\n{payload}", lines(":", "\n"));
        let hash = hex(digest::digest(&digest::SHA256, canonical.as_bytes()).as_ref());
        let scope = [day.as_str(), region, "s3", "aws4_request"];
        let key = scope
            .iter()
            .fold(format!("AWS4{}", credentials.secret).into_bytes(), |key, part| mac(&key, part));
        let scope = scope.join("/");
        let signature = hex(&mac(&key, &format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{hash}")));

        let target = if query.is_empty() { path } else { format!("{path}?{query}") };
        format!(
            "{method} {target} HTTP/1.1\r\n{}authorization: AWS4-HMAC-SHA256 \
             Credential={}/{scope}, SignedHeaders={names}, Signature={signature}\r\n",
            lines(": ", "\r\n"),
            credentials.id,
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn signature(
        method: &str,
        path: &str,
        query: &[(&str, String)],
        more: &[(&str, &str)],
        body: &str,
    ) -> String {
        let credentials = Credentials {
            id: "AKIAIOSFODNN7EXAMPLE".into(),
            secret: "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY".into(),
            token: None,
        };
        let host = [("host", "examplebucket.s3.amazonaws.com")];
        let headers = more.iter().chain(&host).map(|&(name, value)| (name, value.into())).collect();
        let payload = &turn::complete(payload_hash(body.as_bytes())).unwrap();
        let now = "2013-05-24T00:00:00Z".parse().unwrap();
        let head = Unsigned { method, path, query, headers, payload }.sign(&credentials, "us-east-1", now);
        head.rsplit_once("Signature=").unwrap().1.trim().into()
    }

    /// The four examples of the S3 API reference for signing a payload in a single chunk.
    #[test]
    fn the_published_examples_come_out() {
        assert_eq!(
            signature("GET", "/test.txt", &[], &[("range", "bytes=0-9")], ""),
            "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41"
        );
        let headers =
            [("date", "Fri, 24 May 2013 00:00:00 GMT"), ("x-amz-storage-class", "REDUCED_REDUNDANCY")];
        assert_eq!(
            signature("PUT", "/test$file.text", &[], &headers, "Welcome to Amazon S3."),
            "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd"
        );
        assert_eq!(
            signature("GET", "/", &[("lifecycle", String::new())], &[], ""),
            "fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543"
        );
        assert_eq!(
            signature("GET", "/", &[("prefix", "J".into()), ("max-keys", "2".into())], &[], ""),
            "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7"
        );
    }
}
