//! The calls to librdkafka that the `rdkafka` crate does not wrap, or wraps with a panic.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::ptr;
use std::time::Duration;

use rdkafka::bindings as c;
use rdkafka::client::{Client, ClientContext};
use rdkafka::message::BorrowedMessage;
use rdkafka::types::{RDKafkaAdminOp, RDKafkaRespErr};

use crate::messages::Header;

const NO_ERROR: RDKafkaRespErr = RDKafkaRespErr::RD_KAFKA_RESP_ERR_NO_ERROR;

/// The epoch of the leader that took `message` in, if the broker tells.
pub(super) fn leader_epoch(message: &BorrowedMessage<'_>) -> Option<i32> {
    // SAFETY: the message is alive, and came from a consumer.
    Some(unsafe { c::rd_kafka_message_leader_epoch(message.ptr()) }).filter(|epoch| *epoch >= 0)
}

/// The headers of `message`. A byte of a name that is no part of a character becomes U+FFFD.
pub(super) fn headers<'a>(message: &'a BorrowedMessage<'_>) -> Vec<Header<'a>> {
    let mut headers = ptr::null_mut();
    let mut all = Vec::new();
    // SAFETY: the message owns the list, its names and its values, which live as long as it is borrowed. A name ends
    // with a zero byte, and a value that is not null has `size` bytes.
    unsafe {
        if c::rd_kafka_message_headers(message.ptr(), &mut headers) != NO_ERROR {
            return all;
        }
        let (mut name, mut value, mut size) = (ptr::null(), ptr::null(), 0);
        while c::rd_kafka_header_get_all(headers, all.len(), &mut name, &mut value, &mut size) == NO_ERROR {
            let bytes = (!value.is_null()).then(|| std::slice::from_raw_parts(value.cast::<u8>(), size));
            all.push((CStr::from_ptr(name).to_string_lossy(), bytes));
        }
    }
    all
}

/// The id of each of `topics` that has one, as the broker numbered `broker` tells within `timeout`.
pub(super) fn topic_ids<C: ClientContext>(
    client: &Client<C>,
    broker: i32,
    topics: &[&str],
    timeout: Duration,
) -> BTreeMap<String, String> {
    let names: Vec<_> = topics.iter().filter_map(|topic| CString::new(*topic).ok()).collect();
    let mut pointers: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
    let millis = timeout.as_millis() as i32;
    let mut problem = [0; 256];
    // SAFETY: the client outlives the call. The request copies the names and the options. Each object that is made here
    // is destroyed once, after its last use.
    unsafe {
        let native = client.native_ptr();
        let queue = c::rd_kafka_queue_new(native);
        let options = c::rd_kafka_AdminOptions_new(native, RDKafkaAdminOp::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS);
        c::rd_kafka_AdminOptions_set_request_timeout(options, millis, problem.as_mut_ptr(), problem.len());
        c::rd_kafka_AdminOptions_set_broker(options, broker, problem.as_mut_ptr(), problem.len());
        let asked = c::rd_kafka_TopicCollection_of_topic_names(pointers.as_mut_ptr(), pointers.len());
        c::rd_kafka_DescribeTopics(native, asked, options, queue);
        c::rd_kafka_TopicCollection_destroy(asked);
        c::rd_kafka_AdminOptions_destroy(options);
        let event = c::rd_kafka_queue_poll(queue, 2 * millis);
        let mut ids = BTreeMap::new();
        if !event.is_null() {
            ids = described_ids(event);
            c::rd_kafka_event_destroy(event);
        }
        c::rd_kafka_queue_destroy(queue);
        ids
    }
}

/// # Safety
///
/// `event` must point to a live event.
unsafe fn described_ids(event: *mut c::rd_kafka_event_t) -> BTreeMap<String, String> {
    let mut ids = BTreeMap::new();
    // SAFETY: the event owns the result, which is null if it is of another kind, and its `count` descriptions.
    unsafe {
        let result = c::rd_kafka_event_DescribeTopics_result(event);
        if result.is_null() || c::rd_kafka_event_error(event) != NO_ERROR {
            return ids;
        }
        let mut count = 0;
        let topics = c::rd_kafka_DescribeTopics_result_topics(result, &mut count);
        for topic in (0..count).map(|at| *topics.add(at)) {
            let id = c::rd_kafka_TopicDescription_topic_id(topic);
            let (high, low) = (c::rd_kafka_Uuid_most_significant_bits(id), c::rd_kafka_Uuid_least_significant_bits(id));
            // Before Kafka 2.8 every id is zero.
            if (high, low) != (0, 0) {
                let name = CStr::from_ptr(c::rd_kafka_TopicDescription_name(topic)).to_string_lossy();
                ids.insert(name.into_owned(), format!("{high:016x}{low:016x}"));
            }
        }
    }
    ids
}
