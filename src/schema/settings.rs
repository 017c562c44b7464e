//! What the kinds of settings share: their declaration and their errors.

use crate::error::{Error, error};
use crate::storage::value::SettingValue;
use crate::syntax::Literal;
use crate::types::Zone;

pub(crate) use crate::storage::value::read;

pub(crate) fn list(settings: &[(String, Literal)]) -> String {
    let setting = |(name, value): &(String, Literal)| match value {
        Literal::String(call) if name == "disk" && super::disk::is_inline(call) => format!("{name} = {call}"),
        _ => format!("{name} = {value}"),
    };
    settings.iter().map(setting).collect::<Vec<_>>().join(", ")
}

pub(crate) fn unknown(name: &str) -> Error {
    error!(Unsupported, "the setting {name} is unknown or not supported here").named("UNKNOWN_SETTING")
}

/// The text that sets a setting to this value.
pub(crate) trait Shown {
    fn shown(&self) -> String;
}

macro_rules! shown {
    ($($type:ty => |$value:ident| $text:expr,)+) => {$(
        impl Shown for $type {
            fn shown(&self) -> String {
                let $value = self;
                $text.to_string()
            }
        }
    )+};
}

shown! {
    bool => |value| value,
    u64 => |value| value,
    i64 => |value| value,
    std::num::NonZeroU64 => |value| value,
    String => |value| value,
    Option<char> => |value| String::from_iter(value),
    std::time::Duration => |value| value.as_secs_f64(),
    Zone => |value| value.name().unwrap_or_default(),
}

impl SettingValue for Zone {
    const EXPECTED: &str = "a time zone, such as 'Europe/Paris'";

    fn read(text: &str) -> Option<Self> {
        if text.is_empty() { Some(Self::UNSTATED) } else { Self::named(text).ok() }
    }
}

/// Declares a struct of settings with their defaults, and `assign`, which sets one by name and says
/// whether the name is known. A `listed` one can also give its `values`.
macro_rules! settings {
    ($(#[$meta:meta])* listed $visibility:vis struct $name:ident { $($(#[$doc:meta])* $setting:ident: $type:ty = $default:expr,)+ }) => {
        settings! { $(#[$meta])* $visibility struct $name { $($(#[$doc])* $setting: $type = $default,)+ } }

        impl $name {
            pub(crate) fn values(&self) -> Vec<(&'static str, String)> {
                use $crate::schema::settings::Shown;
                vec![$((stringify!($setting).trim_start_matches("r#"), self.$setting.shown())),+]
            }
        }
    };
    ($(#[$meta:meta])* $visibility:vis struct $name:ident {
        $($(#[$doc:meta])* $setting:ident: $type:ty = $default:expr,)+
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        $visibility struct $name {
            $($(#[$doc])* pub(crate) $setting: $type,)+
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($setting: $default,)+ }
            }
        }

        impl $name {
            pub(crate) fn assign(&mut self, name: &str, text: &str) -> $crate::Result<bool> {
                match name {
                    $(_ if name == stringify!($setting).trim_start_matches("r#") => self.$setting = $crate::schema::settings::read(name, text)?,)+
                    _ => return Ok(false),
                }
                Ok(true)
            }
        }
    };
}

pub(crate) use settings;

pub(crate) const fn above_zero(number: u64) -> std::num::NonZeroU64 {
    std::num::NonZeroU64::new(number).expect("a default that is not 0")
}

#[derive(Clone, Debug)]
pub(crate) enum SettingsChange {
    Modify(Vec<(String, Literal)>),
    Reset(Vec<String>),
}

impl SettingsChange {
    pub(super) fn names(&self) -> Vec<&str> {
        match self {
            Self::Modify(changes) => changes.iter().map(|(name, _)| name.as_str()).collect(),
            Self::Reset(names) => names.iter().map(String::as_str).collect(),
        }
    }

    pub fn apply(&self, settings: &mut Vec<(String, Literal)>) {
        settings.retain(|(name, _)| !self.names().contains(&name.as_str()));
        for (name, value) in if let Self::Modify(changes) = self { &changes[..] } else { &[] } {
            settings.retain(|(earlier, _)| earlier != name);
            settings.push((name.clone(), value.clone()));
        }
    }
}
