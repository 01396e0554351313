global:
  # Grafana's data source names the same interval, as timeInterval.
  scrape_interval: 2s
  evaluation_interval: 2s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: controller
    static_configs:
      - targets: ["controller:9470"]
  - job_name: peers
    file_sd_configs:
      - files: [peers.yml]
        # For mounts that pass on no notice of a change.
        refresh_interval: 10s
  # Most networks run without the added server. The controller lists it while it is connected.
  - job_name: server
    http_sd_configs:
      - url: http://controller:9470/targets
        refresh_interval: 4s
    relabel_configs:
      - source_labels: [__address__]
        target_label: __address__
        replacement: $1:9470
      - target_label: job
        replacement: peers
