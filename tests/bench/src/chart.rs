//! Draws races as bars, each on a scale of its own.

use std::fmt::Write;

use crate::report::{Race, figure, quantile};

pub fn draw(races: &[Race]) -> String {
    let (mut body, mut y) = (String::new(), 8);
    for race in races {
        let better = if race.unit.ends_with("/s") {
            "more"
        } else {
            "less"
        };
        y += 26;
        // Writing to a `String` cannot fail.
        let _ = writeln!(
            body,
            r#"<text x="12" y="{y}"><tspan font-weight="bold">{}</tspan> ({}, {better} is better)</text>"#,
            race.title, race.unit
        );
        let medians: Vec<_> = race
            .samples
            .iter()
            .map(|(name, samples)| (name, quantile(samples, 0.5)))
            .collect();
        let longest = medians
            .iter()
            .map(|(_, median)| *median)
            .fold(0.0, f64::max);
        for (name, median) in medians {
            y += 20;
            let width = median / longest * 420.0;
            let colour = if name.starts_with("tcmesh") {
                "#0b7285"
            } else {
                "#adb5bd"
            };
            let _ = writeln!(
                body,
                r#"<text x="242" y="{y}" text-anchor="end">{name}</text><rect x="250" y="{}" width="{width:.1}" height="14" fill="{colour}"/><text x="{:.1}" y="{y}">{}</text>"#,
                y - 12,
                256.0 + width,
                figure(median)
            );
        }
        y += 8;
    }
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"730\" height=\"{}\" font-family=\"sans-serif\" font-size=\"13\" fill=\"#212529\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{body}</svg>\n",
        y + 12
    )
}
