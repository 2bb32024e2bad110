//! A segment's caches, as metrics and for the dashboard.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use cachecore::{Segment, Stats};

use crate::{Error, Metrics, lock, view};

/// Counts a segment's records. That looks at every slot, so a slow count is reused for a while.
#[derive(Debug, Default)]
pub struct Survey {
    /// The last result, and until when it stands.
    last: Mutex<Option<(Instant, Counts)>>,
}

/// Each cache's name and statistics.
pub type Counts = Vec<(String, Stats)>;

impl Survey {
    pub fn take(&self, segment: &Segment) -> Result<Counts, Error> {
        self.paced(|| {
            let names = segment.cache_names()?.into_iter();
            names
                .map(|name| Ok((name.clone(), segment.cache(&name)?.stats()?)))
                .collect()
        })
    }

    fn paced(&self, count: impl FnOnce() -> Result<Counts, Error>) -> Result<Counts, Error> {
        let mut last = lock(&self.last);
        let start = Instant::now();
        if let Some((_, caches)) = last.as_ref().filter(|(until, _)| start < *until) {
            return Ok(caches.clone());
        }
        let caches = count()?;
        let rest = start.elapsed().saturating_sub(CHEAP) * REST_FACTOR;
        *last = Some((Instant::now() + rest.min(MAX_REST), caches.clone()));
        Ok(caches)
    }
}

pub fn view(name: &str, stats: &Stats) -> view::Cache {
    view::Cache {
        name: name.to_owned(),
        records: stats.records,
        hidden_records: stats.hidden_records,
        hits: stats.hits,
        misses: stats.misses,
        evictions: stats.evictions,
        fill: stats.used_slots as f64 / stats.slots.max(1) as f64,
    }
}

#[rustfmt::skip]
pub fn write_metrics(metrics: &mut Metrics, name: &str, stats: &Stats) {
    for (metric, help, value) in [
        ("tcmesh_cache_records", "Records that a read would hit.", stats.records),
        ("tcmesh_cache_hidden_records", "Records held back until the frontier moves.", stats.hidden_records),
        ("tcmesh_cache_slots", "Slots in the cache.", stats.slots),
        ("tcmesh_cache_used_slots", "Slots that hold records.", stats.used_slots),
    ] {
        metrics.gauge(metric, help).add(&[("cache", name)], value as f64);
    }
    for (metric, help, value) in [
        ("tcmesh_cache_hits_total", "Reads that hit.", stats.hits),
        ("tcmesh_cache_misses_total", "Reads that missed.", stats.misses),
        ("tcmesh_cache_hidden_misses_total", "Reads that missed a hidden record.", stats.hidden_misses),
        ("tcmesh_cache_puts_total", "Puts, whatever came of them.", stats.puts),
        ("tcmesh_cache_refused_fills_total", "Puts refused because an invalidation overtook their load.", stats.refused_puts),
        ("tcmesh_cache_no_room_puts_total", "Puts that found no room.", stats.no_room_puts),
        ("tcmesh_cache_evictions_total", "Records dropped to make room.", stats.evictions),
        ("tcmesh_cache_invalidations_total", "Keys, tags, prefixes and clears invalidated on this node.", stats.invalidations),
        ("tcmesh_cache_remote_invalidations_total", "Keys, tags, prefixes and clears that came from other nodes.", stats.remote_invalidations),
        ("tcmesh_cache_clears_total", "Times that the cache was emptied, for any reason.", stats.clears),
    ] {
        metrics.counter(metric, help).add(&[("cache", name)], value as f64);
    }
}

/// A count this quick is made afresh every time.
const CHEAP: Duration = Duration::from_millis(20);
/// So that counting a huge cache takes about a tenth of one processor, however often it is asked for.
const REST_FACTOR: u32 = 9;
const MAX_REST: Duration = Duration::from_secs(60);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_count_is_reused() {
        let survey = Survey::default();
        let slow = survey.paced(|| {
            std::thread::sleep(Duration::from_millis(500));
            Ok(vec![("A".into(), Stats::default())])
        });
        assert_eq!(survey.paced(|| Ok(Vec::new())), slow);
    }
}
