//! A pool of threads that start when they are first needed.

use super::Runtime;
use super::sync::{self, Receiver, Sender};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

type Job = Box<dyn FnOnce() + Send>;

pub struct Pool {
    name: &'static str,
    /// Zero makes the caller run each job.
    threads_max: usize,
    threads: AtomicUsize,
    unfinished: Arc<AtomicUsize>,
    queue: (Sender<Job>, Receiver<Job>),
}

/// Counts as an unfinished job until it is dropped.
pub struct Ticket(Arc<AtomicUsize>);

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Pool {
    pub fn new(runtime: &Runtime, name: &'static str, threads_max: usize) -> Self {
        Self {
            name,
            threads_max: if runtime.has_threads() { threads_max } else { 0 },
            threads: AtomicUsize::new(0),
            unfinished: Arc::default(),
            // Callers wait for their jobs or stop sending them, which bounds the queue.
            queue: sync::channel(),
        }
    }

    /// Jobs that are queued or running.
    pub fn unfinished(&self) -> usize {
        self.unfinished.load(SeqCst)
    }

    /// For work that is done elsewhere.
    pub fn ticket(&self) -> Ticket {
        self.unfinished.fetch_add(1, SeqCst);
        Ticket(Arc::clone(&self.unfinished))
    }

    /// Runs `work`, counts it as finished, and only then hands its result to `deliver`.
    pub fn spawn<T>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
        deliver: impl FnOnce(T) + Send + 'static,
    ) {
        let ticket = self.ticket();
        let wanted = self.unfinished().min(self.threads_max);
        let job = move || {
            let result = work();
            drop(ticket);
            deliver(result);
        };
        if self.threads.load(SeqCst) < wanted {
            let jobs = self.queue.1.clone();
            // A thread that died with its job would still be counted, and later jobs would wait for it.
            if sync::spawn(self.name, move || jobs.iter().for_each(sync::contain_panic)).is_ok() {
                self.threads.fetch_add(1, SeqCst);
            }
        }
        if self.threads.load(SeqCst) == 0 {
            job();
        } else {
            let _ = self.queue.0.send(Box::new(job));
        }
    }

    /// Shares `items` out evenly among the threads, and waits for all results, which come in any
    /// order. Gives `None` if a job has panicked.
    pub fn map<I: Send + 'static, T: Send + 'static>(
        &self,
        mut items: Vec<I>,
        work: impl Fn(I) -> T + Send + Sync + 'static,
    ) -> Option<Vec<T>> {
        let (count, work) = (items.len(), Arc::new(work));
        let share = count.div_ceil(self.threads_max.max(1));
        let (sender, receiver) = sync::channel::<Vec<T>>();
        while !items.is_empty() {
            let own = items.split_off(items.len().saturating_sub(share));
            let (work, sender) = (Arc::clone(&work), sender.clone());
            self.spawn(
                move || own.into_iter().map(&*work).collect(),
                move |results| drop(sender.send(results)),
            );
        }
        drop(sender);
        Some(receiver.iter().flatten().collect::<Vec<_>>()).filter(|results| results.len() == count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::sync::scheduler;

    #[test]
    fn jobs_that_panic_are_reported_and_leave_the_pool_usable() {
        scheduler::run(1, || {
            let pool = Pool::new(&Runtime::simulated(1), "test", 2);
            assert_eq!(pool.map(vec![1, 2], |_| panic!("on purpose")), None::<Vec<u8>>);
            assert_eq!(pool.map(vec![1, 0], |divisor| 6 / divisor), None);
            assert_eq!(pool.map(vec![2, 2, 2], |divisor| 6 / divisor), Some(vec![3; 3]));
            assert_eq!((pool.unfinished(), scheduler::take_contained_panics()), (0, 3));
        });
    }
}
