use std::collections::HashSet;
use std::path::PathBuf;

use tempfile::TempDir;
use wire::RtpHeader;

use super::*;

const MS: u64 = 1_000_000;

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn keys(&self, name: &str, is_long: bool) -> Keys {
        Keys::generate(&self.path(name), is_long).unwrap();
        Keys::load(&self.path(name)).unwrap()
    }

    fn written(&self, text: &str) -> Result<Keys, KeyError> {
        std::fs::write(self.path("written"), text).unwrap();
        Keys::load(&self.path("written"))
    }
}

fn sealed(session: &Session, keys: &Keys, step: u32) -> Vec<u8> {
    let mut packet = [&RtpHeader::default().to_bytes()[..], b"payload", &[0; TAG]].concat();
    let sealable = session.number(packet.first_chunk_mut().unwrap(), step).unwrap();
    sealable.seal(keys, &mut packet, 19).unwrap();
    packet
}

fn open(receiver: &mut Receiver, leg: usize, packet: &[u8], now: u64) -> Result<(), Rejection> {
    let mut packet = packet.to_vec();
    receiver.open(leg, &mut packet, now).map(|length| assert_eq!(&packet[12..length], b"payload"))
}

fn receiver(keys: &Keys) -> Receiver {
    Receiver::new([Some(keys.clone()), Some(keys.clone())])
}

#[test]
fn a_packet_is_sealed_as_libsrtp_seals_it() {
    // The key is 00 to 0f, and the salt a0 to ab.
    let keys = Folder::new().written("AAECAwQFBgcICQoLDA0OD6ChoqOkpaanqKmqqw==\r\n").unwrap();
    let mut packet = *b"\x80\x70\xFF\xFF\0\0\x03\xE8\0\0\0\0\x80\0\0\0................";
    let sealable = Session::new(0x1234, Role::Sender, 0).number(packet.first_chunk_mut().unwrap(), 65_537);
    assert_eq!(sealable.unwrap().seal(&keys, &mut packet, 16), Some(32));
    let hex: String = packet.iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(hex, "80700000000003e800001234da857a77e68cf97020ba12607c97c4783d9a2304");
}

#[test]
fn the_first_packet_is_opened_whatever_the_rollover_counter_is() {
    for (is_long, wraps) in [(false, 1), (true, 47_500), (false, 17_000_000), (true, u32::MAX - 70_000)] {
        let (keys, session) = (Folder::new().keys("key", is_long), Session::new(2, Role::Sender, 0));
        let mut receiver = receiver(&keys);
        (0..wraps / 65_535).for_each(|_| drop(sealed(&session, &keys, 65_535 << 16)));
        assert_eq!(open(&mut receiver, 0, &sealed(&session, &keys, (wraps % 65_535) << 16), MS), Ok(()));
        // After an outage of a day, the sequence number may even seem to have been seen.
        for (step, time) in [(1, MS), (47_500 << 16, 99 * MS), (1, 99 * MS), (40_000, 999 * MS)] {
            assert_eq!(open(&mut receiver, 0, &sealed(&session, &keys, step), time), Ok(()));
        }
    }
}

#[test]
fn a_changed_bit_is_not_authentic_and_a_second_copy_is_a_replay() {
    let (folder, session) = (Folder::new(), Session::new(2, Role::Sender, 0));
    let (keys, other_keys) = (folder.keys("key", false), folder.keys("other", false));
    let (mut receiver, packets) = (receiver(&keys), [1; 3].map(|step| sealed(&session, &keys, step)));
    assert_eq!(open(&mut receiver, 0, &packets[0], MS), Ok(()));
    for bit in 0..packets[1].len() * 8 {
        let mut forged = packets[1].clone();
        forged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(open(&mut receiver, 0, &forged, MS), Err(Rejection::NotAuthentic));
        assert_eq!(open(&mut receiver, 0, &packets[1][..bit / 8], MS), Err(Rejection::NotAuthentic));
    }
    assert_eq!(open(&mut receiver, 0, &sealed(&session, &other_keys, 1), MS), Err(Rejection::NotAuthentic));
    // Each leg takes each packet once, in any order.
    let outcomes = [(0, 2), (0, 1), (1, 1), (0, 1), (1, 0), (1, 1), (0, 0)]
        .map(|(leg, number)| open(&mut receiver, leg, &packets[number], MS).is_ok());
    assert_eq!(outcomes, [true, true, true, false, true, false, false]);
    // A leg that has been dead does not take what is long past.
    assert_eq!(open(&mut receiver, 0, &sealed(&session, &keys, 1 << 21), 99 * MS), Ok(()));
    assert_eq!(open(&mut receiver, 1, &packets[2], 99 * MS), Err(Rejection::Replayed));
}

#[test]
fn a_sender_that_has_long_been_replaced_cannot_be_replayed() {
    let keys = Folder::new().keys("key", false);
    let (mut receiver, mut old) = (receiver(&keys), Vec::new());
    for number in 1..50 {
        old.push(sealed(&Session::new(2 * number, Role::Sender, 0), &keys, 7));
        assert_eq!(open(&mut receiver, 0, old.last().unwrap(), u64::from(number) * MS), Ok(()));
    }
    let mut changed = self::receiver(&keys);
    changed.inherit_from(&mut receiver);
    assert!(old.iter().all(|packet| open(&mut changed, 0, packet, 99 * MS) == Err(Rejection::Replayed)));
}

#[test]
fn the_former_key_is_accepted_until_shortly_after_the_sender_has_changed() {
    let (folder, session) = (Folder::new(), Session::new(2, Role::Sender, 0));
    let (old_keys, new_keys) = (folder.keys("old", false), folder.keys("new", true));
    let mut receiver = receiver(&old_keys);
    // An unrelated change in between does not end the overlap.
    for _ in 0..2 {
        let mut changed = self::receiver(&new_keys);
        changed.inherit_from(&mut receiver);
        receiver = changed;
    }
    let packets =
        [(&old_keys, 1), (&old_keys, 9000), (&new_keys, 9001), (&old_keys, 9900), (&old_keys, 11_001)];
    let outcomes =
        packets.map(|(keys, time)| open(&mut receiver, 0, &sealed(&session, keys, 1), time * MS).is_ok());
    assert_eq!(outcomes, [true, true, true, true, false]);
}

#[test]
fn rtcp_is_sealed_opened_and_checked_for_replays() {
    let keys = Folder::new().keys("key", false);
    for role in [Role::Sender, Role::Receiver] {
        // A receiver then goes on with its next SSRC.
        let session = Session::new(64, role, session::RECEIVER_INDICES - 1);
        let (mut receiver, mut nonces) = (RtcpReceiver::new(keys.clone()), HashSet::new());
        for _ in 0..3 {
            let mut packet =
                [&b"\x80\xC9\0\x02"[..], &session.ssrc().to_be_bytes(), b"body", &[0; 20]].concat();
            let plain = packet[..12].to_vec();
            assert_eq!(session.seal_rtcp(&keys, &mut packet, 12), Some(32));
            assert!(nonces.insert([&packet[4..8], &packet[28..]].concat()) && packet[8..12] != *b"body");
            assert_eq!(receiver.open(&packet, 0), Ok(&plain[..]));
            assert_eq!(receiver.open(&packet, 0), Err(Rejection::Replayed));
            assert!(
                (0..32).all(|length| receiver.open(&packet[..length], 0) == Err(Rejection::NotAuthentic))
            );
        }
    }
    let used_up = Session::new(64, Role::Sender, 1 << 31);
    assert_eq!(used_up.seal_rtcp(&keys, &mut [0; 40], 12), None);
}

#[test]
fn processes_that_share_a_key_file_never_get_one_ssrc() {
    let folder = Folder::new();
    let keys = folder.keys("key", false);
    let mut first = Ledger::new(None);
    let session = first.session(Role::Sender, &[&keys], None).unwrap();
    let ledger = std::fs::read_to_string(folder.path("key.ssrcs")).unwrap();
    assert!(ledger.starts_with(&format!("{:08x} ", session.ssrc() & !0x1FFF)), "{ledger}");

    // Its own process may go on with it, and no other may.
    let next = |ledger: &mut Ledger| ledger.session(Role::Sender, &[&keys], Some(&session)).unwrap().ssrc();
    assert_eq!(next(&mut first), session.ssrc());
    assert_ne!(next(&mut Ledger::new(None)) >> 13, session.ssrc() >> 13);
    let mut seen = HashSet::from([session.ssrc()]);
    for role in [Role::Sender, Role::Receiver].into_iter().cycle().take(1000) {
        let ssrc = first.session(role, &[&keys], None).unwrap().ssrc();
        assert!(ssrc.is_multiple_of(2) && (0..role.ssrcs()).all(|more| seen.insert(ssrc + 2 * more)));
    }
}

#[test]
fn a_ledger_that_cannot_be_written_is_an_error_unless_there_is_a_state_folder() {
    let (folder, state) = (Folder::new(), Folder::new());
    let keys = folder.keys("key", false);
    std::fs::create_dir(folder.path("key.ssrcs")).unwrap();
    let refused = Ledger::new(None).session(Role::Sender, &[&keys], None);
    assert!(matches!(refused, Err(LedgerError::Unwritable(path, _)) if path.ends_with("key.ssrcs")));
    Ledger::new(Some(state.0.path())).session(Role::Sender, &[&keys], None).unwrap();
    assert!(state.path("xsgate.ssrcs").is_file());
}

#[test]
fn no_message_shows_what_is_in_a_key_file() {
    let (folder, key) = (Folder::new(), "AAECAwQFBgcICQoLDA0OD6ChoqOkpaanqKmqqw==");
    for wrong in [String::new(), key[..36].into(), format!("{key}|2^20"), [key; 3].join("\n")] {
        let error = folder.written(&wrong).unwrap_err();
        assert!(matches!(error, KeyError::Malformed(_)) && !format!("{error} {error:?}").contains("AAEC"));
    }
    assert!(!format!("{:?}", folder.written(&format!("inline:{key}\n{key}\n")).unwrap()).contains("AAEC"));
    assert!(matches!(Keys::generate(&folder.path("written"), false), Err(KeyError::Exists(_))));
}
