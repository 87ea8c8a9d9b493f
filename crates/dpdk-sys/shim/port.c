/* The control calls of an Ethernet port. */
#include "shim.h"

#include <stdlib.h>
#include <string.h>

#include <rte_flow.h>
#include <rte_timer.h>

#define CHECKSUM_OFFLOADS (RTE_ETH_TX_OFFLOAD_IPV4_CKSUM | RTE_ETH_TX_OFFLOAD_UDP_CKSUM)
#define RX_CHECKSUM_OFFLOADS (RTE_ETH_RX_OFFLOAD_IPV4_CKSUM | RTE_ETH_RX_OFFLOAD_UDP_CKSUM)

int xs_port_info(uint16_t port, struct xs_port_info *info)
{
	struct rte_eth_dev_info device;
	struct rte_ether_addr mac;
	int error = rte_eth_dev_info_get(port, &device);

	if (error == 0)
		error = rte_eth_macaddr_get(port, &mac);
	if (error != 0)
		return error;
	info->driver = device.driver_name != NULL ? device.driver_name : "";
	info->max_rx_queues = device.max_rx_queues;
	info->max_tx_queues = device.max_tx_queues;
	info->max_mtu = device.max_mtu;
	info->checksum_offload = (device.tx_offload_capa & CHECKSUM_OFFLOADS) == CHECKSUM_OFFLOADS;
	info->launch_time = device.tx_offload_capa & RTE_ETH_TX_OFFLOAD_SEND_ON_TIMESTAMP;
	info->receive_time = device.rx_offload_capa & RTE_ETH_RX_OFFLOAD_TIMESTAMP;
	memcpy(info->mac, mac.addr_bytes, sizeof(info->mac));
	return 0;
}

int xs_port_offloads(uint16_t port, struct xs_port_offloads *offered)
{
	struct rte_eth_dev_info device;
	int error = rte_eth_dev_info_get(port, &device);

	if (error != 0)
		return error;
	offered->gather = device.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
	offered->rx_checksums = device.rx_offload_capa & RX_CHECKSUM_OFFLOADS;
	offered->vlan_filter = device.rx_offload_capa & RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
	return 0;
}

int xs_port_isolate(uint16_t port)
{
	struct rte_flow_error reason;

	return rte_flow_isolate(port, 1, &reason);
}

int xs_port_setup(uint16_t port, const struct xs_port_setup *setup, struct rte_mempool *const *rx_pools)
{
	return xs_port_configure(port, setup, &(struct xs_port_offloads){0}, rx_pools);
}

int xs_port_configure(uint16_t port, const struct xs_port_setup *setup, const struct xs_port_offloads *offloads,
		      struct rte_mempool *const *rx_pools)
{
	struct rte_eth_dev_info device;
	struct rte_eth_conf conf;
	uint16_t rx_descriptors = setup->descriptors, tx_descriptors = setup->descriptors;
	int error = rte_eth_dev_info_get(port, &device);

	if (error != 0)
		return error;
	memset(&conf, 0, sizeof(conf));
	conf.rxmode.mtu = setup->mtu;
	if (setup->scatter)
		conf.rxmode.offloads = device.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER;
	if (offloads->rx_checksums)
		conf.rxmode.offloads |= device.rx_offload_capa & RX_CHECKSUM_OFFLOADS;
	if (offloads->vlan_filter)
		conf.rxmode.offloads |= RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
	if (setup->checksum_offload)
		conf.txmode.offloads = CHECKSUM_OFFLOADS;
	if (offloads->gather)
		conf.txmode.offloads |= RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
	if (setup->launch_time)
		conf.txmode.offloads |= RTE_ETH_TX_OFFLOAD_SEND_ON_TIMESTAMP;
	if (setup->receive_time)
		conf.rxmode.offloads |= RTE_ETH_RX_OFFLOAD_TIMESTAMP;
	/* Some drivers look for launch time in the port's offloads, others in the queue's. */
	device.default_txconf.offloads = conf.txmode.offloads;
	if (setup->rx_queues > 1) {
		conf.rx_adv_conf.rss_conf.rss_hf =
			device.flow_type_rss_offloads & (RTE_ETH_RSS_IPV4 | RTE_ETH_RSS_NONFRAG_IPV4_UDP);
		if (conf.rx_adv_conf.rss_conf.rss_hf != 0)
			conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
	}

	error = rte_eth_dev_configure(port, setup->rx_queues, setup->tx_queues, &conf);
	if (error == 0)
		error = rte_eth_dev_adjust_nb_rx_tx_desc(port, &rx_descriptors, &tx_descriptors);

	unsigned socket = (unsigned)rte_eth_dev_socket_id(port);
	for (uint16_t queue = 0; error == 0 && queue < setup->rx_queues; queue++)
		error = rte_eth_rx_queue_setup(port, queue, rx_descriptors, socket, NULL, rx_pools[queue]);
	for (uint16_t queue = 0; error == 0 && queue < setup->tx_queues; queue++)
		error = rte_eth_tx_queue_setup(port, queue, tx_descriptors, socket, &device.default_txconf);
	return error;
}

int xs_port_stats(uint16_t port, struct xs_port_stats *stats)
{
	struct rte_eth_stats device;
	int error = rte_eth_stats_get(port, &device);

	if (error != 0)
		return error;
	stats->missed = device.imissed;
	stats->no_mbuf = device.rx_nombuf;
	stats->rx_errors = device.ierrors;
	stats->tx_errors = device.oerrors;
	return 0;
}

bool xs_port_link(uint16_t port, uint32_t *megabits)
{
	struct rte_eth_link link;

	*megabits = 0;
	if (rte_eth_link_get_nowait(port, &link) != 0)
		return true;
	if (link.link_speed != RTE_ETH_SPEED_NUM_UNKNOWN)
		*megabits = link.link_speed;
	return link.link_status == RTE_ETH_LINK_UP;
}

bool xs_port_link_is_up(uint16_t port)
{
	uint32_t megabits;

	return xs_port_link(port, &megabits);
}

static bool was_reset[RTE_MAX_ETHPORTS];

/* Runs on DPDK's interrupt thread. */
static int note_reset(uint16_t port, enum rte_eth_event_type event, void *argument, void *result)
{
	(void)event, (void)argument, (void)result;
	__atomic_store_n(&was_reset[port], true, __ATOMIC_RELAXED);
	return 0;
}

int xs_port_watch_for_reset(uint16_t port)
{
	return rte_eth_dev_callback_register(port, RTE_ETH_EVENT_INTR_RESET, note_reset, NULL);
}

bool xs_port_was_reset(uint16_t port)
{
	/* ENA finds out in a timer, which runs only when the thread that started the port asks. */
	if (rte_lcore_id() != LCORE_ID_ANY)
		rte_timer_manage();
	return __atomic_load_n(&was_reset[port], __ATOMIC_RELAXED);
}

int xs_port_set_groups(uint16_t port, const uint8_t *macs, uint32_t count)
{
	/* A copy, because DPDK's addresses are aligned and its parameter is not const. */
	struct rte_ether_addr *list = calloc(count + 1, sizeof(*list));
	int error = -ENOMEM;

	if (list != NULL) {
		memcpy(list, macs, count * sizeof(*list));
		error = rte_eth_dev_set_mc_addr_list(port, list, count);
	}
	free(list);
	return error;
}

int xs_port_add_address(uint16_t port, const uint8_t *mac)
{
	struct rte_ether_addr address;

	memcpy(address.addr_bytes, mac, sizeof(address.addr_bytes));
	return rte_eth_dev_mac_addr_add(port, &address, 0);
}

int xs_port_remove_address(uint16_t port, const uint8_t *mac)
{
	struct rte_ether_addr address;

	memcpy(address.addr_bytes, mac, sizeof(address.addr_bytes));
	return rte_eth_dev_mac_addr_remove(port, &address);
}

int xs_port_steer(uint16_t port, uint32_t source, uint32_t destination, uint16_t udp_port, uint16_t queue,
		  void **rule)
{
	const struct rte_flow_attr attributes = {.ingress = 1};
	const struct rte_flow_item_ipv4 ip = {
		.hdr = {.src_addr = rte_cpu_to_be_32(source), .dst_addr = rte_cpu_to_be_32(destination)}};
	const struct rte_flow_item_ipv4 ip_mask = {
		.hdr = {.src_addr = source != 0 ? UINT32_MAX : 0, .dst_addr = UINT32_MAX}};
	const struct rte_flow_item_udp udp = {.hdr.dst_port = rte_cpu_to_be_16(udp_port)};
	const struct rte_flow_item_udp udp_mask = {.hdr.dst_port = UINT16_MAX};
	const struct rte_flow_item pattern[] = {
		{.type = RTE_FLOW_ITEM_TYPE_ETH},
		{.type = RTE_FLOW_ITEM_TYPE_IPV4, .spec = &ip, .mask = &ip_mask},
		{.type = RTE_FLOW_ITEM_TYPE_UDP, .spec = &udp, .mask = &udp_mask},
		{.type = RTE_FLOW_ITEM_TYPE_END},
	};
	const struct rte_flow_action_queue target = {.index = queue};
	const struct rte_flow_action actions[] = {
		{.type = RTE_FLOW_ACTION_TYPE_QUEUE, .conf = &target},
		{.type = RTE_FLOW_ACTION_TYPE_END},
	};
	struct rte_flow_error reason;
	int error = rte_flow_validate(port, &attributes, pattern, actions, &reason);

	if (error == 0 && (*rule = rte_flow_create(port, &attributes, pattern, actions, &reason)) == NULL)
		error = -EINVAL;
	return error;
}

void xs_port_unsteer(uint16_t port, void *rule)
{
	struct rte_flow_error reason;

	rte_flow_destroy(port, rule, &reason);
}

int xs_port_xstat(uint16_t port, const char *name, uint64_t *value)
{
	uint64_t id;
	int error = xs_port_xstat_id(port, name, &id);

	return error != 0 ? error : xs_port_xstats(port, &id, value, 1);
}

int xs_port_xstat_id(uint16_t port, const char *name, uint64_t *id)
{
	return rte_eth_xstats_get_id_by_name(port, name, id);
}

int xs_port_xstats(uint16_t port, const uint64_t *ids, uint64_t *values, unsigned count)
{
	return rte_eth_xstats_get_by_id(port, ids, values, count) == (int)count ? 0 : -EINVAL;
}

int xs_port_clock(uint16_t port, uint64_t *time)
{
	return rte_eth_read_clock(port, time);
}

int xs_port_timesync_time(uint16_t port, uint64_t *time)
{
	struct timespec now;
	int error = rte_eth_timesync_read_time(port, &now);

	if (error == 0)
		*time = (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
	return error;
}
