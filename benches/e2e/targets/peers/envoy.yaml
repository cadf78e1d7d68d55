# Verifies the token with the cache on, counts a rate limit and sets the identity headers. It keeps no statistics.
stats_config:
  stats_matcher: { reject_all: true }

static_resources:
  clusters:
    - name: provider
      connect_timeout: 5s
      load_assignment:
        cluster_name: provider
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address: { address: 127.0.0.1, port_value: @PROVIDER_PORT@ }

  listeners:
    - address:
        socket_address: { address: 127.0.0.1, port_value: @PORT@ }
      filter_chains:
        - transport_socket:
            name: tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                tls_certificates:
                  - certificate_chain: { filename: server.pem }
                    private_key: { filename: server.key }
          filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: front
                codec_type: HTTP1
                route_config:
                  request_headers_to_add:
                    - header: { key: referer, value: "https://%REQ(:AUTHORITY)%%REQ(:PATH)%" }
                    - header: { key: x-ms-correlation-request-id, value: "%REQ(X-REQUEST-ID)%" }
                    - header: { key: x-ms-client-ip-address, value: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%" }
                    - header: { key: x-ms-client-issuer, value: "@ISSUER@" }
                    - header: { key: x-ms-client-audience, value: "@AUDIENCE@" }
                  virtual_hosts:
                    - name: any
                      domains: ["*"]
                      routes:
                        - match: { prefix: / }
                          route: { cluster: provider }
                http_filters:
                  - name: token
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.jwt_authn.v3.JwtAuthentication
                      rules:
                        - match: { prefix: / }
                          requires: { provider_name: issuer }
                      providers:
                        issuer:
                          issuer: "@ISSUER@"
                          audiences: ["@AUDIENCE@"]
                          local_jwks: { filename: jwks.json }
                          from_headers: [{ name: authorization, value_prefix: "Bearer " }]
                          jwt_cache_config: { jwt_cache_size: 5000 }
                          claim_to_headers:
                            - { claim_name: idp, header_name: x-ms-client-identity-provider }
                            - { claim_name: tid, header_name: x-ms-client-tenant-id }
                            - { claim_name: oid, header_name: x-ms-client-object-id }
                            - { claim_name: puid, header_name: x-ms-client-principal-id }
                            - { claim_name: upn, header_name: x-ms-client-principal-name }
                            - { claim_name: appid, header_name: x-ms-client-app-id }
                            - { claim_name: appidacr, header_name: x-ms-client-app-id-acr }
                            - { claim_name: wids, header_name: x-ms-client-wids }
                            - { claim_name: amr, header_name: x-ms-client-authentication-methods }
                  - name: throttle
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.local_ratelimit.v3.LocalRateLimit
                      stat_prefix: throttle
                      token_bucket: { max_tokens: 100000000, tokens_per_fill: 100000000, fill_interval: 1s }
                      filter_enabled: { default_value: { numerator: 100 } }
                      filter_enforced: { default_value: { numerator: 100 } }
                  - name: router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                      dynamic_stats: false
                      suppress_envoy_headers: true
