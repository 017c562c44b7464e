//! Who may send statements.

use std::collections::BTreeMap;

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::error::{Result, bail, error};
use crate::storage::Element;

pub(super) const DEFAULT_USER: &str = "default";

#[derive(Clone)]
pub(super) struct User {
    /// Its SHA-256, in lower-case hexadecimal.
    password: String,
    pub is_read_only: bool,
}

pub(super) struct Users(BTreeMap<String, User>);

fn hashed(password: &str) -> String {
    Sha256::digest(password).iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Default for Users {
    fn default() -> Self {
        Self([(DEFAULT_USER.into(), User { password: hashed(""), is_read_only: false })].into())
    }
}

impl Users {
    pub fn set_password(&mut self, password: &str) {
        self.0.entry(DEFAULT_USER.into()).and_modify(|user| user.password = hashed(password));
    }

    /// What it does not know is an error, since that may have been meant to restrict the user.
    pub fn add(&mut self, element: &Element) -> Result<()> {
        let (name, mut password, mut is_read_only) = (&element.name, None, false);
        for Element { name: option, text, .. } in &element.children {
            match (option.as_str(), text.as_str()) {
                ("password", _) => password = Some(hashed(text)),
                ("password_sha256_hex", _)
                    if text.len() == 64 && text.bytes().all(|digit| digit.is_ascii_hexdigit()) =>
                {
                    password = Some(text.to_ascii_lowercase())
                }
                ("readonly", "1" | "2" | "true") | ("profile", "readonly") => is_read_only = true,
                ("readonly", "0" | "false") => {}
                ("password_sha256_hex" | "readonly", _) => {
                    bail!(Invalid, "user {name}: <{option}> has a wrong value")
                }
                _ => bail!(
                    Unsupported,
                    "user {name}: <{option}> is not supported; use <password>, <password_sha256_hex> and <readonly>"
                ),
            }
        }
        let password = password.or_else(|| Some(self.0.get(name)?.password.clone()));
        let password =
            password.ok_or_else(|| error!(Invalid, "user {name} needs a <password>, which may be empty"))?;
        self.0.insert(name.clone(), User { password, is_read_only });
        Ok(())
    }

    pub fn without_password(&self) -> Option<&str> {
        self.0.iter().find(|(_, user)| user.password == hashed("")).map(|(name, _)| name.as_str())
    }

    pub fn authenticate(&self, name: &str, password: &str) -> Result<&User> {
        let given = hashed(password);
        let user = self.0.get(name).filter(|user| user.password.as_bytes().ct_eq(given.as_bytes()).into());
        user.ok_or_else(|| {
            error!(Invalid, "there is no such user, or the password is wrong").named("AUTHENTICATION_FAILED")
        })
    }
}
