//! Which nodes and gateways the services of a Tmax file lead to.

use tcmesh_config::CacheFile;

use crate::*;

const FOUR: &str = "\
*SERVICE
SPFMAGENT SVRNAME = TPFMAGENT
*SERVER
TPFMAGENT SVGNAME = g1
*SVRGROUP
g1 NODENAME = n1
g2 NODENAME = n2
g3 NODENAME = n3
g4 NODENAME = n4
*NODE
n1
n2
n3
n4
*DOMAIN
d
";

fn calling(kind: u8, service: &str) -> CacheFile {
    cache(format!("SHMKEY=1\nINVALIDATE_TYPE={kind}\nAGENT_SVC={service}\nCACHE_NAME=A\nSIZE_MEM=9\nSIZE_KEY=1\nSIZE_REC=1"))
        .unwrap()
}

#[test]
fn the_manuals_set_ups_mean_the_same_with_and_without_a_cache_file() {
    for (cache_text, text, nodes, used) in [
        (
            COUSINS_CACHE,
            COUSINS_DOMAIN,
            &["BCS01", "BCS02"][..],
            &[][..],
        ),
        (GATEWAY_CACHE, GATEWAY_DOMAIN, &["tmaxh6"], &["TGW01"]),
    ] {
        let topology = domain(text, Some(&cache(cache_text).unwrap())).unwrap();
        assert_eq!(cousins(&topology), nodes);
        assert_eq!(gateways(&topology), used);
        assert_eq!(topology.warnings, [""; 0]);
        assert_eq!(domain(text, None).unwrap(), topology);
    }
}

#[test]
fn a_node_without_an_agent_is_warned_about() {
    let topology = domain(edit(FOUR, "= n2", "= n2, COUSIN = \"g3\""), None).unwrap();
    assert_eq!(cousins(&topology), ["n1"]);
    assert_eq!(topology.warnings.len(), 3);
    assert!(topology.warnings[0].starts_with("d.m:12: node n2 has no agent"));
}

#[test]
fn cousins_and_backups_are_followed_even_in_a_circle() {
    let text = edit(
        &edit(FOUR, "= n1", "= n1, COUSIN = \"g2, g3\""),
        "= n3",
        "= n3, BACKUP = g4, COUSIN = g1",
    );
    for cache in [None, Some(calling(0, "SPFMAGENT"))] {
        assert_eq!(
            cousins(&domain(&text, cache.as_ref()).unwrap()),
            ["n1", "n2", "n3", "n4"]
        );
    }
}

#[test]
fn an_alias_offers_its_targets_service_unless_it_renames_it() {
    let text = format!(
        "{FOUR}*SERVER\nsame SVGNAME = g2, TARGET = TPFMAGENT\n\
         one SVGNAME = g3, TARGET = TPFMAGENT, CLOPT = \"-l -x A:B,SPFMAGENT:SPFMAGENT01 -o log\"\n\
         two SVGNAME = g4, TARGET = TPFMAGENT, CLOPT = \"-xSPFMAGENT:SPFMAGENT02\"\n"
    );
    assert_eq!(
        cousins(&domain(&text, Some(&calling(0, "SPFMAGENT"))).unwrap()),
        ["n1", "n2"]
    );
    assert_eq!(
        cousins(&domain(&text, Some(&calling(1, "SPFMAGENT|2"))).unwrap()),
        ["n3", "n4"]
    );
    assert_eq!(
        cousins(&domain(&text, None).unwrap()),
        ["n1", "n2", "n3", "n4"]
    );
}

#[test]
fn only_gateways_that_the_agents_services_lead_to_are_used() {
    let text = format!(
        "{}spare NODENAME = tmaxh6, PORTNO = 1, RGWADDR = x, RGWPORTNO = 1\n\
         billing NODENAME = tmaxh6, GWTYPE = TUXEDO\n*SERVICE\nBILLING02 SVRNAME = billing\n",
        edit(GATEWAY_DOMAIN, "CPC=8", "BACKUP = spare")
    );
    for cache in [None, Some(calling(1, "SPFMAGENT|2"))] {
        let topology = domain(&text, cache.as_ref()).unwrap();
        assert_eq!(gateways(&topology), ["TGW01", "spare"]);
        refused(topology.gateway("billing"), 0, "name one of: TGW01, spare");
    }
    let type_0 = domain(&text, Some(&calling(0, "SPFMAGENT|2"))).unwrap();
    assert!(type_0.gateways.is_empty());
    assert!(type_0.warnings[0].contains("TGW01, which is not used because INVALIDATE_TYPE is 0"));
}

#[test]
fn a_broken_route_is_refused() {
    for (from, to, line, words) in [
        (
            "SVRNAME = TPFMAGENT",
            "SVRNAME = TPFMAGNET",
            2,
            "did you mean TPFMAGENT?",
        ),
        (" SVGNAME = g1", "", 4, "has no SVGNAME"),
        ("SVGNAME = g1", "SVGNAME = nowhere", 4, "not in *SVRGROUP"),
        (
            "= n1",
            "= n1, COUSIN = \"g2,nowhere\"",
            6,
            "COUSIN names `nowhere`",
        ),
        (
            "= n1",
            "= n1, COUSIN = g2, g3",
            6,
            "put the whole value in quotes",
        ),
        ("= n1", "= n1, COUSINS = g2", 6, "did you mean COUSIN?"),
        ("= n1", "= elsewhere", 6, "not in *NODE"),
        ("g2 NODE", "g1 NODE", 7, "defined twice"),
    ] {
        for cache in [None, Some(calling(0, "SPFMAGENT"))] {
            refused(domain(edit(FOUR, from, to), cache.as_ref()), line, words);
        }
    }
    refused(
        domain(GATEWAY_DOMAIN, Some(&calling(1, "SPFMAGENT|3"))),
        0,
        "service SPFMAGENT03",
    );
    refused(
        domain(FOUR.replace("PFMAGENT", "OTHER"), None),
        0,
        "no node runs TPFMAGENT",
    );
}

#[test]
fn a_cache_file_that_disagrees_with_a_plain_domain_file_is_warned_about() {
    let topology = domain(MINIMAL_DOMAIN, Some(&calling(0, "SPFMAGENT"))).unwrap();
    assert_eq!(gateways(&topology), ["to-west"]);
    assert!(topology.warnings[0].contains("INVALIDATE_TYPE is 0"));
    let alone = cache(edit(MINIMAL_CACHE, "AGENT_SVC=SPFMAGENT", "")).unwrap();
    assert!(domain(MINIMAL_DOMAIN, Some(&alone)).unwrap().warnings[0].contains("no AGENT_SVC"));
}
