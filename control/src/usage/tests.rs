use std::fs;

use tempfile::TempDir;

use super::*;

fn at(time: &str) -> SystemTime {
    humantime::parse_rfc3339(time).unwrap()
}

fn sent(packets: u64) -> Volumes {
    Volumes::from_array([packets, 60 * packets, 25 * packets, 0, 0, 7])
}

fn open(folder: &TempDir) -> Usage {
    Usage::new(Some(folder.path().into()))
}

/// A link's months and then its days, each with its packets.
fn summary(usage: &Usage, link: &str) -> String {
    let LinkUsage { months, days } = usage.of_link(link).unwrap();
    let months = months.into_iter().map(|it| (it.month, it.volumes));
    let periods = months.chain(days.into_iter().map(|it| (it.day, it.volumes)));
    periods.map(|(period, volumes)| format!("{period}={} ", volumes.tx.packets)).collect()
}

#[test]
fn days_split_at_utc_midnight_and_expire_into_their_months() {
    let folder = TempDir::new().unwrap();
    let usage = open(&folder);
    for (time, packets) in
        [("2024-02-28T12:00:00Z", 1), ("2024-02-29T23:59:59Z", 20), ("2024-03-01T00:00:00Z", 300)]
    {
        usage.save_at(at(time));
        usage.tally(at(time)).add("a", sent(packets));
        usage.tally(at(time)).add("ab", sent(5));
    }
    assert_eq!(summary(&usage, "a"), "2024-02=21 2024-03=300 2024-02-28=1 2024-02-29=20 2024-03-01=300 ");
    usage.save_at(at("2024-02-29T00:00:00Z") + DAYS_KEPT);
    drop(usage);

    let usage = open(&folder);
    assert_eq!(summary(&usage, "a"), "2024-02=21 2024-03=300 2024-02-29=20 2024-03-01=300 ");
    let february = usage.of_month("2024-02").unwrap();
    assert_eq!(
        [february["a"].to_array(), february["ab"].to_array()],
        [[21, 1260, 525, 0, 0, 14], [10, 600, 250, 0, 0, 14]]
    );
}

#[test]
fn a_save_whose_outcome_was_in_doubt_counts_once() {
    for reached_the_disk in [false, true] {
        let (usage, now) = (Usage::new(None), at("2026-12-24T00:00:00Z"));
        let rows = Rows::from([(day_of(now), [("a".to_owned(), sent(3))].into())]);
        let fail = |database: &Database, storage: &mut Storage| {
            storage.in_doubt = Some((1, rows.clone()));
            if reached_the_disk { database.add(&rows, 1) } else { Ok(()) }
        };
        usage.with_database(fail).unwrap();
        usage.save_at(now);
        assert_eq!(summary(&usage, "a"), "2026-12=3 2026-12-24=3 ");
    }
}

#[test]
fn a_damaged_file_is_kept_reported_and_replaced() {
    let damages: [fn(&mut Vec<u8>); 4] = [
        Vec::clear,
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.fill(b'x'),
        |bytes| bytes.iter_mut().skip(4096).filter(|byte| **byte == b'Q').for_each(|byte| *byte = b'R'),
    ];
    for (number, damage) in damages.into_iter().enumerate() {
        let (folder, now) = (TempDir::new().unwrap(), SystemTime::now());
        let (usage, file) = (open(&folder), folder.path().join("usage.redb"));
        usage.tally(now).add("QQQ", sent(1));
        usage.close();
        let mut bytes = fs::read(&file).unwrap();
        damage(&mut bytes);
        fs::write(&file, &bytes).unwrap();

        usage.tally(now).add("QQQ", sent(20));
        usage.save();
        assert!(
            usage.error().is_some_and(|error| error.contains("was damaged")),
            "{number}: {:?}",
            usage.error()
        );
        assert_eq!(usage.of_month(&this_month()).unwrap(), [("QQQ".to_owned(), sent(20))].into());
        let kept =
            fs::read_dir(&folder).unwrap().map(|it| it.unwrap().path()).find(|path| *path != file).unwrap();
        assert_eq!(fs::metadata(&kept).unwrap().len(), bytes.len() as u64);
        fs::remove_file(kept).unwrap();
        usage.save();
        assert_eq!(usage.error(), None);
    }
}

#[test]
fn a_later_format_is_left_alone() {
    let folder = TempDir::new().unwrap();
    let database = redb::Database::create(folder.path().join("usage.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    transaction
        .open_table(redb::TableDefinition::<&str, u64>::new("meta"))
        .unwrap()
        .insert("format", 2)
        .unwrap();
    transaction.commit().unwrap();
    drop(database);
    let usage = open(&folder);
    usage.save();
    assert!(usage.error().unwrap().contains("has format 2"));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn a_save_writes_little_more_than_the_rows_of_today() {
    let written = || {
        let io = fs::read_to_string("/proc/thread-self/io").unwrap();
        io.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse::<usize>().unwrap()
    };
    for (links, limit) in [(1, 64 << 10), (10_000, 2 << 20)] {
        let folder = TempDir::new().unwrap();
        let usage = open(&folder);
        let costs =
            ["2026-12-23T00:00:00Z", "2026-12-24T00:00:00Z", "2026-12-24T00:01:00Z"].map(at).map(|now| {
                (0..links).for_each(|link| usage.tally(now).add(&format!("site-{link}"), sent(1)));
                let before = written();
                usage.save_at(now);
                written() - before
            });
        println!("a save of {links} links writes {} bytes", costs[2]);
        assert!((1..limit).contains(&costs[2]), "{costs:?}");
        let before = written();
        usage.save_at(at("2026-12-24T00:02:00Z"));
        assert_eq!(written(), before, "an idle hub writes nothing");
    }
}
