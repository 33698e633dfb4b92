use super::*;

fn layout(cpus: &[usize], queues: u32) -> Vec<(usize, Vec<u32>)> {
    let placements = place(cpus, queues).into_iter();
    placements
        .map(|worker| (worker.cpu, worker.queues))
        .collect()
}

#[test]
fn every_queue_has_one_worker_and_every_worker_a_queue() {
    assert_eq!(layout(&[4, 2], 5), [(4, vec![0, 2, 4]), (2, vec![1, 3])]);
    assert_eq!(layout(&[4, 2, 7], 2), [(4, vec![0]), (2, vec![1])]);
}

#[test]
fn unusable_lists_of_cpus_are_refused() {
    let cpu = choose_cpus(None).unwrap()[0];
    let refusal = |cpus: &[usize]| choose_cpus(Some(cpus)).unwrap_err().to_string();
    assert!(refusal(&[]).contains("empty"));
    assert!(refusal(&[cpu, cpu]).contains("twice"));
    assert!(refusal(&[1 << 20]).contains("absent"));
}

#[test]
fn the_cpus_beside_the_nic_come_first() {
    let mut cpus = [0, 1, 2, 3, 4];
    prefer(&mut cpus, "");
    assert_eq!(cpus, [0, 1, 2, 3, 4]);
    prefer(&mut cpus, "2-3,9");
    assert_eq!(cpus, [2, 3, 0, 1, 4]);
}
