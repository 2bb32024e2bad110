//! Prometheus's text format, version 0.0.4.
//!
//! The values are read from the segment and the protocol at each scrape, so there is no registry.

use std::collections::BTreeMap;
use std::fmt::{self, Write};

/// The samples of one scrape. A family may be asked for more than once; it is written once.
#[derive(Clone, Debug, Default)]
pub struct Metrics {
    families: BTreeMap<&'static str, Family>,
}

impl Metrics {
    pub fn gauge(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, "gauge", help)
    }

    /// Its name ends in `_total`.
    pub fn counter(&mut self, name: &'static str, help: &'static str) -> &mut Family {
        self.family(name, "counter", help)
    }

    pub(crate) fn family(
        &mut self,
        name: &'static str,
        kind: &'static str,
        help: &'static str,
    ) -> &mut Family {
        self.families.entry(name).or_insert_with(|| Family {
            kind,
            help,
            samples: Vec::new(),
        })
    }
}

impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, family) in &self.families {
            writeln!(f, "# HELP {name} {}", family.help)?;
            writeln!(f, "# TYPE {name} {}", family.kind)?;
            for sample in &family.samples {
                writeln!(f, "{name}{sample}")?;
            }
        }
        Ok(())
    }
}

/// The samples of one name.
#[derive(Clone, Debug)]
pub struct Family {
    kind: &'static str,
    help: &'static str,
    /// Each line, without the name.
    samples: Vec<String>,
}

impl Family {
    pub fn add(&mut self, labels: &[(&str, &str)], value: f64) -> &mut Self {
        self.add_part("", labels, value)
    }

    pub(crate) fn add_part(
        &mut self,
        suffix: &str,
        labels: &[(&str, &str)],
        value: f64,
    ) -> &mut Self {
        // Writing to a `String` cannot fail.
        let mut line = suffix.to_owned();
        for (at, (label, text)) in labels.iter().enumerate() {
            let text = text.replace('\\', r"\\").replace('"', r#"\""#);
            let opening = if at == 0 { '{' } else { ',' };
            let _ = write!(line, "{opening}{label}=\"{}\"", text.replace('\n', r"\n"));
        }
        line.extend(labels.first().map(|_| '}'));
        let _ = write!(line, " {}", number(value));
        self.samples.push(line);
        self
    }
}

pub(crate) fn number(value: f64) -> String {
    match value {
        f64::INFINITY => "+Inf".into(),
        _ => value.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_family_is_written_once_and_its_labels_are_escaped() {
        let mut metrics = Metrics::default();
        metrics.gauge("a", "An a.").add(&[], f64::INFINITY);
        metrics.counter("b_total", "A b.").add(&[], 3.0);
        let labels = [("x", "\"\\\n"), ("y", "z")];
        metrics.gauge("a", "An a.").add(&labels, 0.5);
        assert_eq!(
            metrics.to_string(),
            "# HELP a An a.\n# TYPE a gauge\na +Inf\na{x=\"\\\"\\\\\\n\",y=\"z\"} 0.5\n\
             # HELP b_total A b.\n# TYPE b_total counter\nb_total 3\n"
        );
    }
}
