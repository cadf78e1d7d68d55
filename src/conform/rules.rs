//! What the contract wants of a provider, a rule at a time. Reports are keyed by the ids, so those do not change.

use serde::Serialize;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Must,
    Should,
}

macro_rules! rules {
    ($($name:ident $id:literal $level:ident $statement:literal)+) => {
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Rule { $($name,)+ }

        impl Rule {
            pub const ALL: &[Self] = &[$(Self::$name,)+];

            pub fn id(self) -> &'static str {
                match self { $(Self::$name => $id,)+ }
            }

            pub fn level(self) -> Level {
                match self { $(Self::$name => Level::$level,)+ }
            }

            pub fn statement(self) -> &'static str {
                match self { $(Self::$name => $statement,)+ }
            }
        }
    };
}

rules! {
    ReplyArrives "reply-arrives" Must "Every call gets a complete reply within the front door's timeout"
    ReplySize "reply-size" Must "No reply is larger than the front door's cap"
    HeaderRequestId "header-request-id" Must "Every reply has x-ms-request-id"
    HeaderUniqueId "header-unique-id" Should "No two replies have the same x-ms-request-id"
    HeaderClientId "header-client-id" Must "x-ms-client-request-id comes back when the caller asks for it"
    HeaderDate "header-date" Should "Every reply has a Date in HTTP's format"
    HeaderContentType "header-content-type" Should "A reply with a body has the Content-Type application/json"
    ErrorEnvelope "error-envelope" Must "An error's body has error.code and error.message, as has each detail"
    LinkOrigin "link-origin" Must "A polling link or nextLink is a URL that leads to no other host"
    LinkReferer "link-referer" Should "A link is absolute, on the origin in referer and not the provider's own"

    NoticeRegistered "notice-registered" Must "The notice that registers a subscription is accepted"
    NoticeBody "notice-body" Must "A notice that is answered 200 comes back as the body"
    NoticeRepeat "notice-repeat" Should "A notice that changes nothing is answered 200 at once"
    NoticeStates "notice-states" Must "Each state is accepted, in any order, even for an unknown subscription"
    NoticeExtras "notice-extras" Should "Unknown properties in a notice are tolerated"
    StateWarned "state-warned" Must "While Warned, GET and DELETE work, and PUT, PATCH and POST do not"
    StateSuspended "state-suspended" Must "While Suspended, GET and DELETE work, and PUT, PATCH and POST do not"
    StateRestored "state-restored" Must "Writes work again once a subscription is Registered again"
    StateUnregistered "state-unregistered" Must "Nothing can be created in an Unregistered subscription"
    StateDeleted "state-deleted" Must "The provider itself removes the resources of a Deleted subscription"

    PutCreate "put-create" Must "A PUT creates a resource, answering 200, 201 or 202"
    PutOverwrite "put-overwrite" Must "A PUT may overwrite a resource that exists"
    PutStatus "put-status" Should "A PUT answers 201 for a new resource and 200 for one that exists"
    PutBody "put-body" Should "The reply to a PUT has all that was sent, and id, name and type"
    PutName "put-name" Should "A resource's name comes from the URL, never from the body"
    PutSameState "put-same-state" Should "A PUT that repeats the current provisioningState is accepted"
    PutOtherState "put-other-state" Should "A PUT with another provisioningState is refused with 400"
    GetFound "get-found" Must "A GET of a resource that was created answers 200"
    GetAbsent "get-absent" Must "A GET of an absent resource answers 404"
    GetShape "get-shape" Must "A resource has its path as id, a name, a type and, if tracked, its location"
    GetNames "get-names" Should "name is the resource's own, and type is the namespace and the type"
    GetProperties "get-properties" Must "properties does not repeat id, name, type, location or tags"
    GetProxy "get-proxy" Must "A proxy-only resource has no location and no tags"
    PatchUpdate "patch-update" Must "A PATCH of a resource that exists succeeds, answering 200 or 202"
    PatchAbsent "patch-absent" Must "A PATCH of an absent resource answers 404"
    PatchBody "patch-body" Must "The reply to a PATCH is the updated resource"
    PatchKeeps "patch-keeps" Must "A PATCH of tags or sku leaves the rest of the resource as it was"
    PatchIdentity "patch-identity" Must "A PATCH cannot change a resource's name or type"
    DeleteRemoves "delete-removes" Must "A DELETE succeeds, and the resource is then gone"
    DeleteAbsent "delete-absent" Must "A DELETE of an absent resource is a success, not an error"
    DeleteStatus "delete-status" Should "A DELETE answers 200 if it removed something and 204 if not"
    DeleteChildren "delete-children" Must "Deleting a parent removes its proxy-only children, or is refused"
    ActionResult "action-result" Must "An action that is taken up succeeds, with JSON or no body, or redirects with 307"
    ActionAbsent "action-absent" Should "An action on an absent resource answers 404"

    CaseIgnored "case-ignored" Must "The names of groups and resources match in any letter case"
    CaseKept "case-kept" Must "The names of groups and resources come back in the caller's letter case"
    CaseLatest "case-latest" Should "The letter case of the latest PUT is the one that comes back"
    CaseKeywords "case-keywords" Should "The rest of the path, such as resourceGroups, matches in any letter case"
    TagsStored "tags-stored" Must "The tags of a PUT are stored with the resource"
    TagsPatch "tags-patch" Must "The tags of a PATCH replace all earlier ones"
    TagsPut "tags-put" Must "The tags of a PUT replace all earlier ones"
    LocationFixed "location-fixed" Must "Neither PUT nor PATCH can change a resource's location"
    LocationSpelling "location-spelling" Should "Letter case and spaces in a location are ignored"

    EtagHeader "etag-header" Must "An etag in the body is also in the ETag header"
    EtagChanges "etag-changes" Should "The ETag changes when the resource does"
    EtagPut "etag-put" Must "A PUT answers 412 exactly when its If-Match or If-None-Match does not hold"
    EtagPatch "etag-patch" Must "A PATCH with If-Match answers 404 if absent, 412 on a mismatch, or else works"
    EtagDelete "etag-delete" Must "A DELETE with If-Match answers 204 if absent, 412 on a mismatch, or else works"

    ListGroup "list-group" Must "The list of a group or a parent has its resources under value"
    ListSubscription "list-subscription" Must "The list of a subscription has the resources of all its groups"
    ListScope "list-scope" Must "A list has nothing from outside its group, parent or subscription"
    ListUnregistered "list-unregistered" Must "A list in an unregistered subscription never answers 403 or 5xx"
    PagingLast "paging-last" Must "On the last page nextLink is absent or null, never an empty string"
    PagingEnds "paging-ends" Must "Each nextLink gives a page, and the pages come to an end"
    PagingPath "paging-path" Must "A nextLink in the list of a tracked type keeps the list's path"
    PagingComplete "paging-complete" Must "The pages together have each resource exactly once"
    PagingTop "paging-top" Should "A provider that pages puts no more than $top resources on a page"

    AsyncLocation "async-location" Must "A 202 has a Location to poll"
    AsyncLocationAgain "async-location-again" Should "A poll that answers 202 has a Location too"
    AsyncResult "async-result" Must "Location answers 202 until the end, then what the call itself would have"
    AsyncStatus "async-status" Must "Azure-AsyncOperation answers 200 with a status, and an error if it failed"
    AsyncEnds "async-ends" Must "An operation ends, and provisioningState becomes Succeeded, Failed or Canceled"
    AsyncRetryAfter "async-retry-after" Must "Retry-After on a 202 is a whole number of seconds from 10 to 600"
    AsyncRetryHint "async-retry-hint" Should "Retry-After on a 200 or 201 keeps to the same bounds"
    AsyncPutState "async-put-state" Must "A 200 or 201 for unfinished work has a provisioningState that says so"
    AsyncPutVisible "async-put-visible" Should "From such a reply on, a GET answers 200 with a provisioningState"
    AsyncPutHidden "async-put-hidden" Should "A resource that a 202 creates cannot be read until it is complete"
    AsyncDeleteState "async-delete-state" Must "While a resource is being deleted, its provisioningState says so"

    MoveResource "move-resource" Must "After moveResources a resource is in the target group, and only there"
    MoveChildren "move-children" Must "Nested resources move with their parent"
    MoveAbsent "move-absent" Should "A move of an absent resource answers 404"
    OperationsListed "operations-listed" Should "The provider lists its operations"
    OperationsShape "operations-shape" Must "Each operation has a name and all four texts of display"
    OperationsNames "operations-names" Should "Its name is the namespace, a type, and read, write, delete or action"
    OperationsComplete "operations-complete" Should "The list has register/action, and every declared type"
    NameCheckShape "name-check-shape" Must "A name check answers nameAvailable and, if false, reason and message"
    NameCheckInvalid "name-check-invalid" Must "A name that no resource may have is not available"
    NameCheckTaken "name-check-taken" Should "A name is available until it is taken, and then AlreadyExists"
    SkusShape "skus-shape" Must "A resource's SKUs each have resourceType, name, tier and a whole capacity"
    SkusAbsent "skus-absent" Should "The SKUs of an absent resource answer 404"
    SkusPatch "skus-patch" Must "A PATCH can set the sku of a resource that has one"
}

impl Rule {
    /// Why a run in which nothing went wrong may have had no occasion to check it.
    pub fn precondition(self) -> &'static str {
        match (self, self.id().split('-').next().unwrap_or_default()) {
            (Self::AsyncRetryAfter | Self::AsyncRetryHint, _) => "no such reply had a Retry-After",
            (Self::GetProxy | Self::DeleteChildren, _) => "no resource of such a proxy type was created",
            (Self::PatchKeeps, _) => "no tracked type has a sample with more than a location",
            (Self::SkusPatch, _) => "no resource had a sku: add one to the sample of a type that takes it",
            (Self::PutSameState | Self::PutOtherState, _) => "no resource had a provisioningState",
            (Self::MoveChildren, _) => "no nested resource had a parent with movable = true",
            (Self::PagingTop | Self::PagingEnds | Self::PagingComplete, _) => {
                "no list had a second page: raise --list-size above the size of a page"
            }
            (Self::PagingPath, _) => "no list of a tracked type had a second page",
            (_, "operations") => "the provider listed no operations",
            (_, "async") => "no call was seen to run asynchronously in this way",
            (_, "link") => "no reply had a link",
            (_, "etag") => "no resource had an ETag",
            (_, "move") => "no resource was moved: set movable = true on a type that can be",
            (_, "action") => "no action that the provider's operations list was taken up",
            (_, "name") => "the provider answered no checkNameAvailability",
            (_, "skus") => "no resource listed its SKUs",
            (_, "tags" | "location") => "no tracked resource was created",
            _ => "the run did not get that far: see the other rules",
        }
    }
}
