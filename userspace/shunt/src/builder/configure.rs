//! Laying an operator's settings over a builder's.

use std::io;

use super::Builder;
use super::table::{Arity, Setting, settings};
use crate::Config;
use crate::config::given::Given;

impl Builder {
    /// Applies the settings from a file and the environment, so that an operator can change them
    /// without a rebuild. They override earlier calls, and later calls override them. A list
    /// replaces the whole earlier list.
    ///
    /// ```no_run
    /// use shunt::{Builder, Config};
    ///
    /// let builder = Builder::new("eth0").listen(7000).configure(&Config::load("echo.toml")?)?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// `InvalidInput`: a key is unknown or a value is wrong. The message names the line or the
    /// variable, and the remedy.
    pub fn configure(self, config: &Config) -> io::Result<Self> {
        let (mut in_force, mut replaced) = (Vec::new(), Vec::new());
        for (index, given) in config.given.iter().enumerate() {
            match find(given) {
                _ if config.claimed.contains(&given.key) => {}
                Some(setting) if config.is_in_force(index) => in_force.push((setting, given)),
                Some(setting) => replaced.push((setting, given)),
                None => config.unknown(given, settings().map(|setting| setting.name))?,
            }
        }
        // A mistake is one even while something hides it.
        for one in replaced {
            drop(Self::new("").apply(&[one])?);
        }
        self.apply(&in_force)
    }

    fn apply(mut self, all: &[(&Setting, &Given)]) -> io::Result<Self> {
        // Two settings can clash until a third is applied, so only a lasting failure is reported:
        // with the value that began it, unless the program's own settings did.
        let mut failure = self.check().err();
        for (setting, given) in all {
            if let Arity::Many { clear } = setting.arity {
                clear(&mut self);
            }
            let (before, texts) = (self, texts(setting, given)?);
            let with_first = |count: usize| {
                texts[..count]
                    .iter()
                    .try_fold(before.clone(), |builder, text| {
                        (setting.apply)(builder, text).map_err(|why| given.refuse(text, &why))
                    })
            };
            self = with_first(texts.len())?;
            // A check takes time for each item of a list, so only a failure is traced to its item.
            let blame = |why| {
                let passes =
                    |index: &usize| with_first(index + 1).is_ok_and(|it| it.check().is_ok());
                let first = Vec::from_iter(0..texts.len()).partition_point(passes);
                given.refuse(texts.get(first).map_or("", String::as_str), &why)
            };
            failure = (self.check().err()).map(|why| failure.unwrap_or_else(|| blame(why)));
        }
        failure.map_or(Ok(self), Err)
    }
}

fn find(given: &Given) -> Option<&'static Setting> {
    settings().find(|setting| setting.name == given.key)
}

fn texts(setting: &Setting, given: &Given) -> io::Result<Vec<String>> {
    Ok(match setting.arity {
        Arity::Many { .. } => given.many()?.into_iter().map(String::from).collect(),
        // CPUs are one value that people also write as a list.
        Arity::One if setting.value_name == "LIST" => vec![given.many()?.join(",")],
        Arity::One | Arity::Switch => vec![given.one()?.to_owned()],
    })
}

/// The settings of `config` that are in force, as the lines of a file.
pub fn lines_in_force(config: &Config) -> io::Result<Vec<String>> {
    let mut lines = Vec::new();
    for (index, given) in config.given.iter().enumerate() {
        let value = match find(given) {
            _ if !config.is_in_force(index) => continue,
            Some(setting) => match (setting.arity, texts(setting, given)?) {
                (Arity::Many { .. }, texts) => format!("{texts:?}"),
                (_, texts) => format!("{:?}", texts.concat()),
            },
            None if config.claimed.contains(&given.key) => format!("{:?}", given.one()?),
            None => continue,
        };
        lines.push(format!("{} = {value}", given.key));
    }
    Ok(lines)
}

#[cfg(test)]
mod tests;
