//! What the names of S3's hosts and buckets say.

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Host<'a> {
    /// Without one, the path starts with the bucket.
    pub bucket: Option<String>,
    pub region: Option<&'a str>,
    /// Whether it serves S3 Express's directory buckets.
    pub is_express: bool,
}

impl<'a> Host<'a> {
    pub fn parse(host: &'a str) -> Self {
        let labels: Vec<_> = host.split('.').collect();
        let is_service = |label: &&str| {
            ["s3", "s3express", "oss", "cos", "obs"].contains(&label.split('-').next().unwrap_or(label))
        };
        let service = match host.strip_suffix("storage.googleapis.com") {
            Some(_) => labels.len().checked_sub(3),
            None => labels[..labels.len().saturating_sub(2)].iter().rposition(is_service),
        };
        let Some(at) = service else { return Self::default() };
        let (before, after) = (&labels[..at], &labels[at + 1..]);
        // PrivateLink's are `[name.]bucket.vpce-<id>.s3.<region>.vpce.amazonaws.com`, with the very word "bucket".
        let bucket = match before {
            [name @ .., "bucket" | "accesspoint", _] | [name @ .., _] if after.contains(&"vpce") => name,
            name => name,
        };
        let in_service = ["s3-fips-", "s3-"].iter().find_map(|start| labels[at].strip_prefix(start));
        let is_region = |label: &&str| {
            label.contains('-')
                && label.ends_with(|last: char| last.is_ascii_digit())
                && *label != "external-1"
        };
        Self {
            bucket: (!bucket.is_empty()).then(|| bucket.join(".")),
            region: in_service.into_iter().chain(after.iter().copied()).find(is_region),
            is_express: labels[at].starts_with("s3express"),
        }
    }
}

/// The host that serves `region` as `host` does its own. Only Amazon's public ones are named after a region.
pub(super) fn host_in(host: &str, region: &str) -> String {
    let is_public = [".amazonaws.com", ".amazonaws.com.cn"].iter().any(|end| host.ends_with(end))
        && !host.contains(".vpce.");
    match Host::parse(host).region.and_then(|old| host.rsplit_once(old)) {
        Some((before, after)) if is_public => format!("{before}{region}{after}"),
        _ => match host.strip_suffix("s3.amazonaws.com") {
            Some(bucket) => format!("{bucket}s3.{region}.amazonaws.com"),
            None => host.into(),
        },
    }
}

/// The region of a directory bucket, whose name has its zone: `logs--apne1-az4--x-s3` is in `ap-northeast-1`.
pub(super) fn express_region(bucket: &str) -> Option<String> {
    let (_, zone) = bucket.strip_suffix("--x-s3")?.rsplit_once("--")?;
    let (area, rest) = zone.split('-').next()?.split_at_checked(2)?;
    let (letters, number) = rest.split_at(rest.find(|letter: char| letter.is_ascii_digit())?);
    let word = |letter| {
        ["north", "south", "east", "west", "central", "gov-"]
            .into_iter()
            .find(|word| word.starts_with(letter))
    };
    Some(format!("{area}-{}-{number}", letters.chars().map(word).collect::<Option<String>>()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_tells_the_bucket_and_the_region() {
        let cases = [
            ("logs.s3.amazonaws.com", Some("logs"), None),
            ("a.b.s3.eu-west-1.amazonaws.com", Some("a.b"), Some("eu-west-1")),
            ("s3-logs.s3-us-west-2.amazonaws.com", Some("s3-logs"), Some("us-west-2")),
            ("s3.dualstack.us-east-2.amazonaws.com", None, Some("us-east-2")),
            ("s3-fips-us-gov-west-1.amazonaws.com", None, Some("us-gov-west-1")),
            ("s3-external-1.amazonaws.com", None, None),
            ("bucket.s3.eu-west-1.amazonaws.com", Some("bucket"), Some("eu-west-1")),
            ("bucket.vpce-0a1b-2c3d.s3.eu-west-1.vpce.amazonaws.com", None, Some("eu-west-1")),
            ("vpce-0a1b-2c3d.s3.eu-west-1.vpce.amazonaws.com", None, Some("eu-west-1")),
            ("logs.bucket.vpce-0a1b-2c3d.s3.eu-west-1.vpce.amazonaws.com", Some("logs"), Some("eu-west-1")),
            (
                "a--usw2-az1--x-s3.s3express-usw2-az1.us-west-2.amazonaws.com",
                Some("a--usw2-az1--x-s3"),
                Some("us-west-2"),
            ),
            ("logs.storage.googleapis.com", Some("logs"), None),
            ("storage.googleapis.com", None, None),
            ("minio", None, None),
            ("127.0.0.1", None, None),
        ];
        for (name, bucket, region) in cases {
            let host = Host::parse(name);
            assert_eq!((host.bucket.as_deref(), host.region), (bucket, region), "{name}");
            assert_eq!(host.is_express, name.contains("express"));
        }
    }

    #[test]
    fn only_amazons_public_hosts_change_with_the_region() {
        for (host, expected) in [
            ("s3.us-east-1.amazonaws.com", "s3.eu-west-3.amazonaws.com"),
            ("us-east-1.s3.us-east-1.amazonaws.com", "us-east-1.s3.eu-west-3.amazonaws.com"),
            ("logs.s3.amazonaws.com", "logs.s3.eu-west-3.amazonaws.com"),
            ("logs.s3-accelerate.amazonaws.com", "logs.s3-accelerate.amazonaws.com"),
            ("s3.us-east-1.example.com", "s3.us-east-1.example.com"),
        ] {
            assert_eq!(host_in(host, "eu-west-3"), expected);
        }
    }

    #[test]
    fn a_directory_bucket_tells_its_region() {
        let regions = ["a--apne1-az4--x-s3", "a--usw2-lax1-az1--x-s3", "a--x-s3", "logs"].map(express_region);
        assert_eq!(regions, [Some("ap-northeast-1".into()), Some("us-west-2".into()), None, None]);
    }
}
