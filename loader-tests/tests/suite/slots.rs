//! What dependents contribute, and what the owner sees of it.

use crate::support::*;

fn owner() -> Plugin {
    probe("owner").on("setup", "slots").on("_list", "read list").on("_map", "read map")
}

fn contributor(id: &str, steps: &str) -> Plugin {
    probe(id).requires("owner").on("setup", steps)
}

#[test]
fn a_slot_is_empty_in_the_owners_setup_and_full_in_its_run() {
    let owner = owner().on("setup", "slots; read list").on("run", "read list");
    let yard =
        Yard::new([owner, contributor("b", "add B; add B"), contributor("c", "add C; add C")]);
    let mut host = yard.host();
    host.run_until_idle().unwrap();
    assert_eq!(yard.take(), "owner:setup owner:[] b:setup c:setup owner:run owner:[B,B,C,C]");
}

#[test]
fn in_a_map_the_later_value_wins_until_its_contributor_goes() {
    let yard = Yard::new([
        owner(),
        contributor("b", "insert a 1; insert b 2"),
        contributor("c", "insert a 3"),
    ]);
    let mut host = yard.booted();
    host.signal("_map");
    host.disable("c").unwrap();
    host.signal("_map");
    assert_eq!(yard.take(), "owner:[(a,3),(b,2)] c:dispose owner:[(a,1),(b,2)]");
}

#[test]
fn an_ordered_slot_is_a_stable_sort_by_the_key() {
    let b = contributor("b", "add-ordered zzz; add-ordered y");
    let yard = Yard::new([
        owner().on("_go", "read ordered"),
        b,
        contributor("c", "add-ordered aaa; add-ordered x"),
    ]);
    let host = yard.booted();
    host.signal("_go");
    assert_eq!(yard.take(), "owner:[y,x,zzz,aaa]");
}

#[test]
fn a_watcher_is_told_what_is_there_and_then_each_change() {
    let yard = Yard::new([
        owner().on("_watch", "watch"),
        contributor("b", "add 1; add 2").on("_more", "add 3"),
    ]);
    let mut host = yard.booted();
    host.signal("_watch");
    host.signal("_more");
    assert_eq!(yard.take(), "owner:Added(1) owner:Added(2) owner:Added(3)");
    yard.put(contributor("c", "add 4"));
    yard.put(contributor("failing", "add 5; fail"));
    yard.remove("b.so");
    host.rescan();
    let told = yard.take();
    let told: Vec<_> = told.split(' ').filter_map(|line| line.strip_prefix("owner:")).collect();
    assert_eq!(told, ["Removed(1)", "Removed(2)", "Removed(3)", "Added(4)"]);
}

#[test]
fn items_keep_their_place_when_a_contributor_or_the_owner_is_reloaded() {
    let yard = Yard::new([owner(), contributor("b", "add B"), contributor("c", "add C")]);
    let mut host = yard.host();
    yard.put(contributor("b", "add B2"));
    host.rescan();
    host.reload("owner").unwrap();
    yard.take();
    host.signal("_list");
    assert_eq!(yard.take(), "owner:[B2,C]");
}

#[test]
fn handlers_in_a_slot_are_callable_the_owners_own_too() {
    let owner = owner()
        .on("setup", "slots; add-handler _own")
        .on("_own", "plus 1")
        .on("_go", "lend read handlers");
    let yard = Yard::new([owner, contributor("b", "add-handler _other").on("_other", "times 10")]);
    let host = yard.booted();
    host.signal("_go");
    assert_eq!(yard.take(), "owner:[2,10]");
}

#[test]
fn a_contribution_of_another_type_or_from_a_stranger_is_refused() {
    let host =
        Yard::new([owner(), contributor("b", "add-number"), probe("z").on("setup", "add x")])
            .host();
    assert_has(
        host.reason("b"),
        [
            "b 1.0.0 (b.so) and owner 1.0.0 (owner.so) disagree about the slot `list`",
            "u8 in b, and String in owner",
        ],
    );
    assert_has(
        host.reason("z"),
        ["the slot `list` belongs to owner, which is not a dependency of z"],
    );
}

#[test]
fn an_owner_cannot_drop_a_slot_that_is_in_use() {
    let yard = Yard::new([owner(), contributor("b", "add B")]);
    let mut host = yard.host();
    yard.put(probe("owner"));
    assert_has(
        host.reload("owner").unwrap_err(),
        ["it no longer has the slot `list`, which b 1.0.0 (b.so) uses"],
    );
    yard.take();
    host.signal("_list");
    assert_eq!(yard.take(), "owner:[B]");
}
