//! Look-ups and international names. No name here needs a server.

use std::net::SocketAddr;

use anyevent::net::resolve;

use crate::common::*;

on_some_hosts!(literals_and_localhost_resolve);
tests!(bad_hosts_are_named, punycode_matches_rfc_3492, names_convert_both_ways);
lone_tests!(
    the_variable_limits_the_families["ANYEVENT_PROTOCOLS" = "IPv4"],
    a_bad_family_is_named["ANYEVENT_PROTOCOLS" = "ipv4,ipx"],
);

async fn literals_and_localhost_resolve(rig: Rig) -> Result<()> {
    let literals = [
        ("127.0.0.1", "127.0.0.1:7"),
        ("::1", "[::1]:7"),
        ("[::FFFF:1]", "[::ffff:1]:7"),
        ("[fe80::1%1]", "[fe80::1%1]:7"),
    ];
    for (host, address) in literals {
        assert_eq!(rig.get(resolve(host, 7)).await?, [address.parse::<SocketAddr>().unwrap()]);
    }
    // The last is in full-width letters, which only the international mapping can read.
    for host in ["localhost", "LOCALhost", "ｌｏｃａｌｈｏｓｔ"] {
        let addresses = rig.get(resolve(host, 7)).await?;
        assert!(
            addresses.contains(&([127, 0, 0, 1], 7).into())
                && addresses.iter().all(|it| it.ip().is_loopback())
        );
    }
    Ok(())
}

fn bad_hosts_are_named() -> Result<()> {
    for host in
        ["", "localhost:80", "[localhost]", "[127.0.0.1]", "[::1", "two words", "nul\0", "\u{300}é"]
    {
        fails(resolve(host, 7).recv(), ErrorKind::InvalidInput, &[&format!("{host:?}")]);
    }
    Ok(())
}

fn the_variable_limits_the_families() -> Result<()> {
    assert!(resolve("localhost", 7).recv()?.iter().all(SocketAddr::is_ipv4));
    fails(resolve("::1", 7).recv(), ErrorKind::Io, &["ANYEVENT_PROTOCOLS"]);
    Ok(())
}

fn a_bad_family_is_named() -> Result<()> {
    fails(resolve("127.0.0.1", 7).recv(), ErrorKind::InvalidInput, &["ANYEVENT_PROTOCOLS", "ipx"]);
    Ok(())
}

/// The samples A to S of section 7.1, without the annotations of letter case.
fn punycode_matches_rfc_3492() -> Result<()> {
    let samples = [
        ("ليهمابتكلموشعربي؟", "egbpdaj6bu4bxfgehfvwxn"),
        ("他们为什么不说中文", "ihqwcrb4cv8a8dqg056pqjye"),
        ("他們爲什麽不說中文", "ihqwctvzc91f659drss3x8bo0yb"),
        ("Pročprostěnemluvíčesky", "Proprostnemluvesky-uyb24dma41a"),
        ("למההםפשוטלאמדבריםעברית", "4dbcagdahymbxekheh6e0a7fei0b"),
        ("यहलोगहिन्दीक्योंनहींबोलसकतेहैं", "i1baa7eci9glrd9b2ae1bj0hfcgg6iyaf8o0a1dig0cd"),
        ("なぜみんな日本語を話してくれないのか", "n8jok5ay5dzabd5bym9f0cm5685rrjetr6pdxa"),
        (
            "세계의모든사람들이한국어를이해한다면얼마나좋을까",
            "989aomsvi5e83db1d2a355cv1e0vak1dwrv93d5xbh15a0dt30a5jpsd879ccm6fea98c",
        ),
        ("почемужеонинеговорятпорусски", "b1abfaaepdrnnbgefbadotcwatmq2g4l"),
        (
            "PorquénopuedensimplementehablarenEspañol",
            "PorqunopuedensimplementehablarenEspaol-fmd56a",
        ),
        ("TạisaohọkhôngthểchỉnóitiếngViệt", "TisaohkhngthchnitingVit-kjcr8268qyxafd2f1b9g"),
        ("3年B組金八先生", "3B-ww4c5e180e575a65lsy2b"),
        ("安室奈美恵-with-SUPER-MONKEYS", "-with-SUPER-MONKEYS-pc58ag80a8qai00g7n9n"),
        ("Hello-Another-Way-それぞれの場所", "Hello-Another-Way--fc4qua05auwb3674vfr0b"),
        ("ひとつ屋根の下2", "2-u9tlzr9756bt3uc0v"),
        ("MajiでKoiする5秒前", "MajiKoi5-783gue6qz075azm5e"),
        ("パフィーdeルンバ", "de-jg4avhby1noc0d"),
        ("そのスピードで", "d9juau41awczczp"),
        ("-> $1.00 <-", "-> $1.00 <--"),
    ];
    for (text, encoded) in samples {
        assert_eq!(
            (idn::punycode_encode(text)?, idn::punycode_decode(encoded)?),
            (encoded.into(), text.into())
        );
    }
    fails(idn::punycode_decode("a-é"), ErrorKind::InvalidInput, &["Punycode"]);
    Ok(())
}

fn names_convert_both_ways() -> Result<()> {
    assert_eq!(idn::to_ascii("_sip._tcp.Straße.例え。")?, "_sip._tcp.xn--strae-oqa.xn--r8jz45g.");
    assert_eq!(idn::to_unicode("xn--strae-oqa.xn--r8jz45g")?, "straße.例え");
    assert_eq!(idn::prepare("ＡＢ\u{AD}Ç.XN--R8JZ45G")?, "abç.xn--r8jz45g");
    for name in ["a..b", &"a".repeat(64), "xn--a", "a b"] {
        fails(idn::to_ascii(name), ErrorKind::InvalidInput, &[name]);
    }
    Ok(())
}
