//! What the `AWS_*` variables and the profile say. A variable wins, and nothing is asked of the network.

use crate::address::{Endpoint, Location, is_word};
use crate::profile::{self, Profile};
use crate::sign::Credentials;
use state::Problem;
use state::text::harmless;
use std::path::PathBuf;

/// Gives the value of a variable.
pub(crate) type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// All that is needed to reach a bucket.
pub(crate) struct Settings {
    /// The service as a whole.
    pub service: Endpoint,
    /// The root of the bucket.
    pub root: Endpoint,
    pub region: String,
    pub credentials: Credentials,
    pub ca_bundle: Option<PathBuf>,
}

struct Sources<'a> {
    environment: Environment<'a>,
    profile: Profile,
}

impl Settings {
    pub(crate) fn load(environment: Environment<'_>, location: &Location) -> Result<Self, Problem> {
        let sources = Sources::open(environment)?;
        let credentials = sources.credentials()?;
        let region = sources.first(&["AWS_REGION", "AWS_DEFAULT_REGION"], &["region"]);
        if region.as_ref().is_some_and(|region| !is_word(region, b"-_")) {
            return Err(Problem::failed("the region is not a name such as eu-west-1; correct AWS_REGION"));
        }
        let custom = sources.endpoint();
        let service = match (&custom, &region) {
            // The URL is not repeated, since it might hold a password.
            (Some(url), _) => Endpoint::parse(url).ok_or_else(|| {
                Problem::failed(
                    "the endpoint is not of the form https://HOST[:PORT]; correct AWS_ENDPOINT_URL",
                )
            })?,
            (None, Some(region)) => Endpoint::amazon(region),
            // To guess Amazon would show it a request that may be meant for someone else.
            (None, None) => {
                return Err(Problem::failed(
                    "no S3 service is named; set AWS_REGION for Amazon's, or AWS_ENDPOINT_URL for another",
                ));
            }
        };
        let in_host = match sources.first(&[], &["s3.addressing_style", "addressing_style"]).as_deref() {
            None | Some("auto") => custom.is_none() && location.is_label(),
            Some("virtual") => true,
            Some("path") => false,
            Some(_) => {
                return Err(Problem::failed("the profile's addressing_style must be path, virtual or auto"));
            }
        };
        Ok(Self {
            root: service.with_bucket(&location.bucket, in_host),
            service,
            region: region.unwrap_or_else(|| "us-east-1".into()),
            credentials,
            ca_bundle: sources.first(&["AWS_CA_BUNDLE"], &["ca_bundle"]).map(|path| sources.path(&path)),
        })
    }
}

impl<'a> Sources<'a> {
    fn open(environment: Environment<'a>) -> Result<Self, Problem> {
        let bare = Self { environment, profile: Profile::new() };
        let file = |variable, usual: &str| {
            let path = bare.variable(variable).or_else(|| bare.variable("HOME").map(|_| usual.into()));
            path.map(|path| bare.path(&path))
        };
        let config = file("AWS_CONFIG_FILE", "~/.aws/config");
        let credentials = file("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials");
        let name = bare.variable("AWS_PROFILE");
        let loaded =
            profile::load(config.as_deref(), credentials.as_deref(), name.as_deref().unwrap_or("default"));
        match (loaded, name) {
            (Ok(Some(profile)), _) => Ok(Self { environment, profile }),
            (Ok(None), None) => Ok(bare),
            (Ok(None), Some(name)) => Err(Problem::failed(format_args!(
                "the AWS config and credentials files have no profile {}; correct AWS_PROFILE",
                harmless(&name)
            ))),
            // A service that is shut out of its home needs none, if the variables say enough.
            (Err(_), None) if bare.endpoint().is_some() && bare.credentials().is_ok() => Ok(bare),
            (Err(problem), _) => Err(problem),
        }
    }

    fn variable(&self, name: &str) -> Option<String> {
        (self.environment)(name).map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
    }

    fn first(&self, variables: &[&str], keys: &[&str]) -> Option<String> {
        let from_profile = || keys.iter().find_map(|&key| self.profile.get(key).cloned());
        variables.iter().find_map(|name| self.variable(name)).or_else(from_profile)
    }

    fn path(&self, text: &str) -> PathBuf {
        match text.strip_prefix("~/").zip(self.variable("HOME")) {
            Some((rest, home)) => PathBuf::from(home).join(rest),
            None => text.into(),
        }
    }

    fn endpoint(&self) -> Option<String> {
        self.first(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"], &["s3.endpoint_url", "endpoint_url"])
    }

    /// The three parts belong together, so all come from the variables or all from the profile.
    fn credentials(&self) -> Result<Credentials, Problem> {
        let names = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"];
        let parts = match names.map(|name| self.variable(name)) {
            [None, None, _] => names.map(|name| self.first(&[], &[&name.to_ascii_lowercase()])),
            parts => parts,
        };
        let [Some(id), Some(secret), token] = parts else {
            return Err(Problem::refused(
                "there is no S3 access key; set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
                 or set AWS_PROFILE to a profile that holds both",
            ));
        };
        // These two go into headers.
        if !token.iter().chain([&id]).all(|text| text.bytes().all(|byte| byte.is_ascii_graphic())) {
            return Err(Problem::refused(
                "the S3 access key or session token holds a space or an odd character; copy it again",
            ));
        }
        Ok(Credentials { id, secret, token })
    }
}
