//! Bulk data, byte for byte.

use shunt_testbed::{Impairment, Testbed};

use crate::support::http::{download, echo};
use crate::support::server::*;

const MIB: usize = 1 << 20;
const WITH_LENGTH: &str = "--data-binary @-";
const CHUNKED: &str = "--upload-file -";

on_every_setup!(curl_downloads_a_gibibyte);
fn curl_downloads_a_gibibyte(setup: Setup) -> Outcome {
    let bed = setup.testbed().build()?;
    let _server = Server::start(&bed, "")?;
    download(&bed.client, setup.target(&bed), 1024 * MIB)?;
    assert_kernel_carried_no_tcp(&bed);
    Ok(())
}

on_every_setup!(curl_echoes_100_mebibytes);
fn curl_echoes_100_mebibytes(setup: Setup) -> Outcome {
    let bed = setup.testbed().build()?;
    let _server = Server::start(&bed, "")?;
    echo(&bed.client, setup.target(&bed), 100 * MIB, WITH_LENGTH)?;
    echo(&bed.client, setup.target(&bed), 4 * MIB, CHUNKED)?;
    assert_kernel_carried_no_tcp(&bed);
    Ok(())
}

on_every_setup!(transfers_survive_two_percent_loss_each_way);
fn transfers_survive_two_percent_loss_each_way(setup: Setup) -> Outcome {
    let lossy = Impairment {
        loss: 0.02,
        ..Impairment::default()
    };
    let bed = setup.testbed().impaired(lossy).build()?;
    let _server = Server::start(&bed, "")?;
    download(&bed.client, setup.target(&bed), 4 * MIB)?;
    echo(&bed.client, setup.target(&bed), 2 * MIB, WITH_LENGTH)?;

    let link = bed.link.as_ref().unwrap();
    assert!(link.to_client().lost > 0 && link.to_server().lost > 0);
    assert_kernel_carried_no_tcp(&bed);
    Ok(())
}

/// With no XDP in its driver, a macvlan needs generic mode.
#[test]
fn an_interface_without_native_xdp_serves_in_generic_mode_with_a_warning() -> Outcome {
    let bed = Testbed::new()?;
    bed.client.set_offloads("tx off")?;
    bed.server.set_link("down")?;
    bed.server.run("ip address flush dev server0")?;
    bed.server.set_link("name lower0 arp off up")?;
    bed.server
        .run("ip link add server0 up link lower0 type macvlan")?;
    bed.server.add_address(bed.server.ipv4().into())?;
    bed.server.wait_for_carrier()?;
    bed.client.wait_for_carrier()?;

    let server = Server::start(&bed, "")?;
    assert!(
        server.ready_line.contains("generic"),
        "{}",
        server.ready_line
    );
    assert!(server.process.output().to_lowercase().contains("warn"));
    echo(&bed.client, targets(&bed)[0], 4 * MIB, WITH_LENGTH)?;
    assert_kernel_carried_no_tcp(&bed);
    Ok(())
}
