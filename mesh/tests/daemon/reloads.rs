//! Changing topology and certificates under running daemons.

use std::fs;

use crate::links::Small;
use crate::site::{Site, free_address};

#[test]
fn a_node_is_added_and_removed() {
    let (site, [a_address, b_address]) = Site::cousins(["a", "b"]);
    let (a, b) = (site.start("a"), site.start("b"));
    let nodes = [("a", a_address), ("b", b_address), ("c", free_address())];
    site.certs.issue(&["c"], 100).unwrap();
    site.describe(&nodes, "");
    let c = site.start("c");
    c.wait_for_reason("a", "the domain file of a has no cousin c");
    a.reload().unwrap();
    b.reload().unwrap();
    c.reaches(&[&a, &b], 1);
    a.reaches(&[&b, &c], 1);

    site.describe(&nodes[..2], "");
    a.reload().unwrap();
    b.reload().unwrap();
    c.wait_for_line(&["lost the link to a", "has no cousin c"]);
    assert_eq!(a.report().links.len(), 1);
    a.reaches(&[&b], 1);
    assert!(!a.log().contains("lost the link to b"), "{}", a.log());
}

#[test]
fn a_bad_file_is_refused_and_the_old_settings_stay() {
    let (site, [a_address, b_address]) = Site::cousins(["a", "b"]);
    let (a, b) = (site.start("a"), site.start("b"));
    let refused = |why: &str| {
        let error = a.reload().unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
        a.reaches(&[&b], 1);
    };
    fs::write(
        site.path("domain.m"),
        "*DOMAIN\nbank\n*NODE\na TPORTNO=many\n",
    )
    .unwrap();
    refused("TPORTNO");
    site.describe(&[("a", free_address()), ("b", b_address)], "");
    refused("restart it");
    site.describe(&[("a", a_address), ("b", b_address)], "");
    let other = Site::new(&["a"]);
    for (file, why) in [
        ("members/a.pem", "untrusted CA"),
        ("ca.pem", "cannot change"),
    ] {
        fs::copy(other.path(file), site.path(file)).unwrap();
        refused(why);
    }
    a.wait_for_line(&["ERROR", "reload refused, and the old settings stay"]);
    assert!(!a.log().contains("lost the link"), "{}", a.log());
}

#[test]
fn renewal_ends_the_warning_and_keeps_the_link() {
    let (site, _) = Site::cousins(["a", "b"]);
    let soon = site.certs.issue(&["a"], 5).unwrap()[0].expires;
    let (a, b) = (site.start("a"), site.start("b"));
    a.wait_for_line(&["WARN", &format!("the certificate of a expires on {soon}")]);
    a.reaches(&[&b], 1);
    let later = site.certs.issue(&["a"], 100).unwrap()[0].expires;
    a.reload().unwrap();
    assert_eq!(a.report().expiries[0].date, later);
    a.reaches(&[&b], 1);
    assert_eq!(a.log().matches("expires on").count(), 1);
    assert!(!a.log().contains("lost the link"), "{}", a.log());
}

#[test]
fn rotation_loses_no_invalidation_and_clears_nothing() {
    let [a, b] = Small::pair();
    a.dial(b.gateway);
    let ([a1, agw], [b1, bgw]) = (a.start(), b.start());
    a1.wait_for_sync();
    b1.wait_for_sync();
    let clears = (a1.node.clears(), b1.node.clears());
    let reload_each = || {
        for member in [&a1, &agw, &bgw] {
            member.reload().unwrap();
            a1.reaches(&[&b1], 10);
            b1.reaches(&[&a1], 10);
        }
    };
    a.site.certs.rotate(None).unwrap();
    a.site.certs.issue(&["a1", "agw"], 100).unwrap();
    reload_each();
    a.site.certs.finish_rotation().unwrap();
    b.site.trust("bgw", &a.site);
    reload_each();
    // The link that was made under the old CA did not outlive it.
    bgw.wait_for_line(&["lost the link to agw", "untrusted CA"]);
    assert_eq!((a1.node.clears(), b1.node.clears()), clears);
}

#[test]
fn a_member_left_on_the_old_ca_is_disconnected() {
    let (site, _) = Site::cousins(["a", "b"]);
    let (a, b) = (site.start("a"), site.start("b"));
    a.reaches(&[&b], 1);
    site.certs.rotate(None).unwrap();
    site.certs.issue(&["a"], 100).unwrap();
    fs::remove_file(site.path("members/b.pem")).unwrap();
    site.certs.finish_rotation().unwrap();
    a.reload().unwrap();
    a.wait_for_line(&["lost the link to b: certificate refused", "untrusted CA"]);
    b.wait_for_reason("a", "certificate refused by the peer");
}

#[test]
fn a_domain_that_is_no_longer_trusted_is_disconnected() {
    let [a, b] = Small::pair();
    a.dial(b.gateway);
    let (agw, bgw) = (a.site.start("agw"), b.site.start("bgw"));
    bgw.wait_for_link("agw");
    b.site
        .certs
        .untrust("bgw", a.site.certs.ca_path().to_str().unwrap())
        .unwrap();
    bgw.reload().unwrap();
    bgw.wait_for_line(&["lost the link to agw", "that domain is not trusted"]);
    agw.wait_for_reason("bgw", "certificate refused by the peer");
}
