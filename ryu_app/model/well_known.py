"""The usual names of ports and DSCP values. They are fixed here, so that a request means the same on every machine."""

from __future__ import annotations

# IANA's service names, each before the other names that people use for its port.
_SERVICES = """
    echo 7, discard 9, ftp-data 20, ftp 21, ssh 22, telnet 23, smtp 25, whois 43, tacacs 49, domain dns 53,
    bootps dhcp-server 67, bootpc dhcp-client 68, tftp 69, finger 79, http www 80, kerberos 88, pop3 110,
    sunrpc rpcbind 111, ident auth 113, nntp 119, ntp 123, epmap msrpc 135, netbios-ns 137, netbios-dgm 138,
    netbios-ssn 139, imap imap2 143, snmp 161, snmptrap snmp-trap 162, bgp 179, irc 194, ptp-event 319,
    ptp-general 320, ldap 389, https 443, microsoft-ds smb 445, kpasswd 464, submissions smtps 465, isakmp ike 500,
    modbus 502, syslog 514, printer lpd 515, rip 520, ripng 521, dhcpv6-client 546, dhcpv6-server 547, rtsp 554,
    submission 587, ipp 631, ldaps 636, ldp 646, netconf-ssh netconf 830, domain-s 853, rsync 873, ftps-data 989,
    ftps 990, imaps 993, pop3s 995, socks 1080, openvpn 1194, ms-sql-s mssql 1433, l2tp 1701, pptp 1723, radius 1812,
    radius-acct 1813, mqtt 1883, ssdp 1900, nfs 2049, iscsi-target iscsi 3260, mysql 3306, ms-wbt-server rdp 3389,
    stun 3478, svn 3690, diameter 3868, ipsec-nat-t 4500, ipfix 4739, vxlan 4789, sip 5060, sips sip-tls 5061,
    xmpp-client 5222, xmpp-server 5269, mdns 5353, postgresql postgres 5432, amqps 5671, amqp 5672, coap 5683,
    rfb vnc 5900, x11 6000, geneve 6081, sflow 6343, redis 6379, syslog-tls 6514, openflow 6653, http-alt 8080,
    secure-mqtt 8883, git 9418, memcache memcached 11211, mongodb 27017
"""
PORT_NAMES = {name: int(port) for *names, port in map(str.split, _SERVICES.split(",")) for name in names}

DSCP_NAMES = {
    **{f"CS{level}": 8 * level for level in range(8)},
    **{f"AF{level}{drop}": 8 * level + 2 * drop for level in (1, 2, 3, 4) for drop in (1, 2, 3)},
    **{"EF": 46, "VOICE-ADMIT": 44, "VA": 44, "LE": 1, "DF": 0, "BE": 0, "DEFAULT": 0},
}
