use shunt_xsk::XdpState;

use super::*;

#[test]
fn a_driver_that_cannot_redirect_never_gets_the_program() {
    let announcing = |basic, native| XdpState {
        basic,
        native,
        ..XdpState::default()
    };
    for (state, driver, is_avoided) in [
        (announcing(true, false), "nfp", true),
        (announcing(false, false), "ixgbevf", true),
        (announcing(true, true), "ixgbevf", false),
        (announcing(false, false), "i40e", false),
    ] {
        let request = |wanted| choose(wanted, state.drops_redirects(driver), "eth0");
        assert_eq!(
            matches!(request(None), Ok(ModeRequest::Generic)),
            is_avoided,
            "{driver}"
        );
        assert_eq!(
            request(Some(AttachMode::Native)).is_err(),
            is_avoided,
            "{driver}"
        );
    }
}
