data "azurerm_client_config" "current" {}

locals {
  # Account names are global, and at most 24 characters long.
  unique = substr(sha256("${data.azurerm_client_config.current.subscription_id}/${var.name}"), 0, 16)
}

resource "azurerm_storage_account" "store" {
  #checkov:skip=CKV_AZURE_33:No queue is used.
  #checkov:skip=CKV_AZURE_36:No other Azure service needs to pass the firewall.
  #checkov:skip=CKV_AZURE_43:checkov cannot work out the hashed name; the module's test checks it.
  #checkov:skip=CKV_AZURE_59:A service endpoint needs the public endpoint; the firewall admits only the agents' subnet.
  #checkov:skip=CKV_AZURE_206:Replication would bill for every merge, and a lagging copy is not a usable volume.
  #checkov:skip=CKV2_AZURE_1:Slots are encrypted by the client; the account uses Microsoft's keys.
  #checkov:skip=CKV2_AZURE_33:A private endpoint is billed by the gigabyte; the service endpoint is free.
  #checkov:skip=CKV2_AZURE_38:Levels are replaced constantly, and every deleted one would stay on the bill.
  name                            = "tvstore${local.unique}"
  resource_group_name             = azurerm_resource_group.this.name
  location                        = azurerm_resource_group.this.location
  account_tier                    = "Standard"
  account_replication_type        = "LRS"
  https_traffic_only_enabled      = true
  min_tls_version                 = "TLS1_2"
  shared_access_key_enabled       = false
  default_to_oauth_authentication = true
  local_user_enabled              = false
  allow_nested_items_to_be_public = false

  network_rules {
    default_action             = "Deny"
    bypass                     = ["None"]
    virtual_network_subnet_ids = [azurerm_subnet.agents.id]
  }

  # Azure refuses the account while anything is updating the subnet.
  depends_on = [
    azurerm_network_interface.agent,
    azurerm_network_security_rule.callers,
    azurerm_network_security_rule.others,
    azurerm_subnet_network_security_group_association.agents,
  ]
}

resource "azurerm_storage_container" "store" {
  #checkov:skip=CKV2_AZURE_21:Read logs would keep a line for every slot that is read.
  name                  = "store"
  storage_account_id    = azurerm_storage_account.store.id
  container_access_type = "private"
}

# `infra/deploy down` drops the next guard along with the VMs. This one stays.
module "store_guard" {
  source       = "../modules/guard"
  protects     = [azurerm_storage_account.store.id, azurerm_storage_container.store.id]
  destroy_data = var.destroy_data
}

module "guard" {
  source       = "../modules/guard"
  protects     = [azurerm_storage_account.store.id, azurerm_storage_container.store.id]
  destroy_data = var.destroy_data

  # A refused destroy then leaves the agents serving too.
  depends_on = [
    azurerm_linux_virtual_machine.agent,
    azurerm_network_security_rule.callers,
    azurerm_network_security_rule.others,
    azurerm_role_assignment.deployer_releases,
  ]
}
