//! What an operator has set from outside the program: in a file, in the environment or by flags.

pub(crate) mod file;
pub(crate) mod given;
pub(crate) mod key_file;
pub(crate) mod md5_keys;
pub(crate) mod values;

use std::ffi::OsString;
use std::path::Path;
use std::{env, fmt, io};

use self::given::{Given, Origin, Value, invalid};
use self::values::closest;

/// Settings from a TOML file and the environment, for [`Builder::configure`](crate::Builder::configure).
///
/// The keys are those of `shunt serve`. The variable for `max-connections` is
/// `SHUNT_MAX_CONNECTIONS`, and a variable separates a list with commas. An application can add its
/// own keys:
///
/// ```no_run
/// use shunt::{Builder, Config};
///
/// let mut config = Config::load("/etc/greeter.toml")?;
/// let greeting = config.get("greeting", str::parse::<String>)?;
/// config.ignore("database"); // A section that the application reads itself.
/// let builder = Builder::new("eth0").listen(7000).configure(&config)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Config {
    /// Each replaces an earlier one with the same key.
    pub(crate) given: Vec<Given>,
    /// The application's keys.
    pub(crate) claimed: Vec<String>,
}

impl Config {
    /// Reads `file` and the `SHUNT_*` environment variables. A variable overrides the file.
    ///
    /// # Errors
    /// The file cannot be read, or is not TOML. The message names the line and the remedy.
    pub fn load(file: impl AsRef<Path>) -> io::Result<Self> {
        Ok(Self::new(file::read(file.as_ref())?, env::vars_os()))
    }

    /// Reads only the environment's `SHUNT_*` variables. An empty one counts as not set.
    pub fn from_env() -> Self {
        Self::new(Vec::new(), env::vars_os())
    }

    fn new(mut given: Vec<Given>, variables: impl Iterator<Item = (OsString, OsString)>) -> Self {
        given.extend(variables.filter_map(|(name, value)| {
            let name = name.into_string().ok().filter(|_| !value.is_empty())?;
            let unreadable = || Value::Unusable(format!("{name} is not UTF-8: set it again"));
            let value = value
                .into_string()
                .map_or_else(|_| unreadable(), Value::One);
            let key = name.strip_prefix("SHUNT_")?.to_lowercase();
            Some(Given::new(&key, value, Origin::Variable(name)))
        }));
        Self {
            given,
            claimed: Vec::new(),
        }
    }

    /// Returns the value of one of the application's own keys, if it is set. `parse` receives the
    /// value as text, whatever its type in TOML.
    ///
    /// # Errors
    /// `InvalidInput`, with the message of `parse` and the line or variable. A bad value in the
    /// file is an error even if a variable overrides it.
    pub fn get<T, E: fmt::Display>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> io::Result<Option<T>> {
        self.ignore(key);
        let mut value = None;
        for given in self
            .given
            .iter()
            .filter(|given| given.key == given::plain(key))
        {
            let text = given.one()?;
            value = Some(parse(text).map_err(|problem| given.refuse(text, &problem))?);
        }
        Ok(value)
    }

    /// Ignores a key or a section that the application reads itself. Any other unknown key is an
    /// error.
    pub fn ignore(&mut self, key: &str) {
        self.claimed.push(given::plain(key));
    }

    /// Whether nothing that was given later replaces the setting at `index`.
    pub(crate) fn is_in_force(&self, index: usize) -> bool {
        let later = &self.given[index + 1..];
        later.iter().all(|other| other.key != self.given[index].key)
    }

    /// Deals with a key that is neither among `known` nor the application's.
    pub(crate) fn unknown<'a>(
        &'a self,
        given: &Given,
        known: impl Iterator<Item = &'a str>,
    ) -> io::Result<()> {
        let known = known.chain(self.claimed.iter().map(String::as_str));
        let meant = closest(&given.key.replace("interface", "iface"), known);
        let key = given.key.escape_debug();
        let problem = match (&given.origin, &given.value, meant) {
            // Others set such variables too, as Kubernetes does for a service named shunt.
            (Origin::Variable(name), _, meant) => {
                if let Some(meant) = meant.filter(|meant| values::is_slip_for(&given.key, meant)) {
                    let meant = meant.to_uppercase().replace('-', "_");
                    tracing::warn!("{name:?} is no setting: did you mean SHUNT_{meant}?");
                }
                return Ok(());
            }
            (_, Value::Section, _) => return given.one().map(drop),
            (.., Some(meant)) => format!("unknown key \"{key}\": did you mean `{meant}`?"),
            (.., None) => {
                format!("unknown key \"{key}\": the keys are the flags of `shunt serve --help`")
            }
        };
        Err(invalid(&given.origin, &problem))
    }
}

/// Lays a flag's values over all that `config` has so far.
pub fn set_flag(config: &mut Config, name: &str, values: Vec<String>) {
    let value = Value::One(values.join(","));
    config.given.push(Given::new(name, value, Origin::Flag));
}

#[cfg(test)]
impl Config {
    /// As if the file `f` held `bytes`, and the environment only `variables`.
    pub(crate) fn of(bytes: &[u8], variables: &[(&str, &str)]) -> io::Result<Self> {
        let variables = variables
            .iter()
            .map(|(name, value)| (name.into(), value.into()));
        Ok(Self::new(file::parse(Path::new("f"), bytes)?, variables))
    }
}
