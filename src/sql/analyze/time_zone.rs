//! `session_timezone`. Functions know only the zones in their types and arguments, so the session's is written out.

use crate::error::{Result, bail};
use crate::functions::{Operand, Term, apply, call};
use crate::sql::execution::Execution;
use crate::types::{ColumnType, Kind, Zone};

fn lacks_zone(of: &ColumnType) -> bool {
    of.contains(&|part| part.kind.zone().is_some_and(|zone| zone.name().is_none()))
}

impl Execution<'_> {
    /// `None` for UTC, which is the zone of a type that names none.
    pub(in crate::sql) fn session_zone(&self) -> Option<&Zone> {
        Some(&self.settings.sql.session_timezone).filter(|zone| zone.name().is_some_and(|name| name != "UTC"))
    }

    /// `of`, with the session's zone wherever it names none.
    pub(in crate::sql) fn zoned(&self, of: &ColumnType) -> ColumnType {
        let Some(zone) = self.session_zone() else { return of.clone() };
        of.mapped(&|part| match &part.kind {
            Kind::DateTime(own) if own.name().is_none() => {
                Kind::DateTime(zone.clone()).nullable_if(part.nullable)
            }
            Kind::DateTime64(digits, own) if own.name().is_none() => {
                Kind::DateTime64(*digits, zone.clone()).nullable_if(part.nullable)
            }
            _ => part,
        })
    }

    pub(super) fn in_session_zone(&self, value: Operand) -> Result<Operand> {
        if self.session_zone().is_some() && lacks_zone(&value.of) {
            value.cast(&self.zoned(&value.of))
        } else {
            Ok(value)
        }
    }

    /// A call that reads wall-clock times, or gives them, in `zone`.
    pub(super) fn call_in_zone(&self, name: &str, args: Vec<Term>, zone: &Zone) -> Result<Term> {
        let plain = Term::call(name, args.clone(), self.now)?;
        let lower = name.to_ascii_lowercase();
        let (Term::Value(result), Ok(mut args)) =
            (&plain, args.into_iter().map(Term::into_value).collect::<Result<Vec<_>>>())
        else {
            if ["datetime", "unixtimestamp", "tostartofday"].iter().any(|part| lower.contains(part)) {
                bail!(
                    Unsupported,
                    "session_timezone does not reach {name} of the parameter of a lambda: set it to UTC, and name the zone"
                );
            }
            return Ok(plain);
        };
        let time = Kind::DateTime(zone.clone());
        let is_wall_clock = |arg: &Operand| arg.of.kind.is_date() || arg.of.kind == Kind::String;
        let zoned = match (lower.as_str(), &args[..]) {
            ("today", []) => apply("toDate", [&call("now", vec![], self.now)?.to(&time)?])?,
            ("yesterday", []) => {
                let today = self.call_in_zone("today", vec![], zone)?.into_value()?;
                apply("minus", [&today, &Operand::stored(1, Kind::UINT8)?])?
            }
            ("tounixtimestamp", [x]) if is_wall_clock(x) => apply(name, [&x.to(&time)?])?,
            ("fromunixtimestamp" | "from_unixtime", [x, format]) if x.of.kind.is_number() => {
                apply("formatDateTime", [&x.to(&time)?, format])?
            }
            // A number above the last day is a count of seconds.
            ("todate", [x]) if x.of.kind.as_int().is_some() => {
                let is_seconds = apply("greater", [x, &Operand::stored(u16::MAX.into(), Kind::UINT32)?])?;
                apply("if", [&is_seconds, &apply("toDate", [&x.to(&time)?])?, result])?
            }
            _ if !lacks_zone(&result.of) => return Ok(plain),
            ("cast" | "accuratecast" | "accuratecastornull", [x, to]) => apply(
                name,
                [x, &Operand::string(self.zoned(&to.text().unwrap_or_default().parse()?).to_string())],
            )?,
            // It is an instant, which no zone changes.
            _ if !(args.iter().any(is_wall_clock) || lower.starts_with("make")) => return Ok(plain),
            _ => {
                let with_zone = [&args[..], &[Operand::string(zone.name().unwrap_or_default())]].concat();
                match call(name, with_zone, self.now).ok().filter(|result| !lacks_zone(&result.of)) {
                    Some(result) => result,
                    None if args.iter().any(|arg| arg.of.kind.is_date()) => {
                        for arg in args.iter_mut().filter(|arg| arg.of.kind.is_date()) {
                            let midnight = if arg.of.kind == Kind::Date {
                                time.clone()
                            } else {
                                Kind::DateTime64(3, zone.clone())
                            };
                            *arg = arg.to(&midnight)?;
                        }
                        call(name, args, self.now)?
                    }
                    None => {
                        bail!(
                            Unsupported,
                            "session_timezone does not reach this call of {name}: give it all its arguments, and a zone"
                        )
                    }
                }
            }
        };
        Ok(Term::Value(zoned))
    }
}
