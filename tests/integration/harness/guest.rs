//! Real guests.

use musher_sled_agent::qemu::{Accelerator, Qemu, QemuSettings};
use std::path::PathBuf;

/// Settings under which every guest boots `tests/guest`. `None`, having said so, if it is not built.
pub(crate) fn test_guest(who: &str) -> Option<QemuSettings> {
    let Some(image) = std::env::var_os("MUSHER_TEST_GUEST") else {
        super::say_skipped(who, "no test guest, which ./x test builds on Debian");
        return None;
    };
    let drive = format!(
        "if=virtio,format=raw,readonly=on,file={}",
        image.to_str().unwrap().replace(',', ",,")
    );
    let extra_args = vec!["-drive".to_owned(), drive];
    Some(QemuSettings {
        accelerator: Some(Accelerator::Tcg),
        extra_args,
        ..QemuSettings::default()
    })
}

/// Guests outlive their agent, so this ends those of a state folder when a test does.
pub(crate) struct GuestReaper(pub(crate) PathBuf);

impl Drop for GuestReaper {
    fn drop(&mut self) {
        Qemu::power_off(&self.0).unwrap();
    }
}
