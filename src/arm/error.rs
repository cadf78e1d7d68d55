//! Errors that the gateway itself gives to callers.

use std::fmt;
use std::time::Duration;

use http::StatusCode;
use serde_json::{Value, json};

macro_rules! codes {
    ($($status:ident: $($code:ident),+;)+) => {
        /// An error code. Each has one status, unless [`ArmError::with_status`] says otherwise.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($($code,)+)+ }

        impl Code {
            pub const ALL: &[Self] = &[$($(Self::$code,)+)+];

            pub fn as_str(self) -> &'static str {
                match self { $($(Self::$code => stringify!($code),)+)+ }
            }

            pub fn status(self) -> StatusCode {
                match self { $($(Self::$code)|+ => StatusCode::$status,)+ }
            }
        }
    };
}

codes! {
    BAD_REQUEST:
        InvalidRequestUri, InvalidSubscriptionId, InvalidQueryParameter, InvalidSkipToken,
        MissingApiVersionParameter, InvalidApiVersionParameter, NoRegisteredProviderFound,
        InvalidResourceGroup, InvalidResourceName, InvalidRequestContent,
        LocationRequired, LocationNotAvailableForResourceType,
        InvalidTagCount, InvalidTagNameCharacters, InvalidTagNameLength, InvalidTagValueLength,
        InvalidFilterInQueryString, TagsNotSupported, LinkedInvalidPropertyId,
        InvalidScope, InvalidPrincipalId, InvalidRoleAssignmentId, InvalidRoleDefinitionId,
        InvalidActionOrNotAction, RoleAssignmentLimitExceeded, RoleDefinitionLimitExceeded,
        DeploymentsNotSupported, InvalidDeployment, InvalidDeploymentFilter, InvalidDeploymentLocation,
        InvalidNestedDeploymentMode, InvalidTemplate, InvalidTemplateDeployment, InvalidContentLink,
        DeploymentFailed, DeploymentOutputEvaluationFailed, DeploymentFailedCleanUp, ResourceDeploymentFailure,
        InvalidPolicyRule, InvalidPolicyAlias, InvalidPolicyParameters, InvalidPolicyParameterUpdate,
        PolicyEffectNotSupported, InvalidDeletePolicyDefinitionRequest, InvalidDeletePolicySetDefinitionRequest,
        PolicyLimitExceeded, InvalidManagementGroupRequest,
        InvalidConfiguration,
        InvalidResourceMoveRequest, ResourceNotTopLevel, ResourceMoveNotSupported;
    UNAUTHORIZED:
        AuthenticationFailed, AuthenticationFailedMissingToken, InvalidAuthenticationToken,
        ExpiredAuthenticationToken, InvalidAuthenticationTokenAudience,
        InvalidAuthenticationTokenTenant;
    FORBIDDEN:
        AuthorizationFailed, LinkedAuthorizationFailed, CrossTenantMoveNotSupported, RequestDisallowedByPolicy;
    NOT_FOUND:
        NotFound, MissingSubscription, SubscriptionNotFound, ResourceGroupNotFound,
        ResourceNotFound, ParentResourceNotFound, InvalidResourceNamespace, InvalidResourceType,
        RoleAssignmentNotFound, RoleDefinitionDoesNotExist, LockNotFound,
        OperationNotFound, PredefinedTagNameNotFound, DeploymentNotFound, DeploymentOperationNotFound,
        FeatureNotFound, ProviderNotFound, ManagementGroupNotFound,
        PolicyDefinitionNotFound, PolicySetDefinitionNotFound, PolicyAssignmentNotFound, PolicyExemptionNotFound;
    METHOD_NOT_ALLOWED:
        MethodNotAllowed;
    REQUEST_TIMEOUT:
        RequestTimeout;
    CONFLICT:
        Conflict, MissingSubscriptionRegistration, ReadOnlyDisabledSubscription,
        InvalidResourceGroupLocation, InvalidResourceLocation, ResourceQuotaExceeded,
        ResourceGroupBeingDeleted, ResourceGroupDeletionBlocked, CannotDeleteResource,
        ScopeLocked, RoleAssignmentExists, RoleAssignmentUpdateNotPermitted,
        RoleDefinitionWithSameNameExists, RoleDefinitionHasAssignments,
        ResourcesBeingMoved, ResourceMoveConflict, ResourceMoveFailed,
        CannotUnregisterProviderWithResources, DeclaredInConfiguration,
        TagInUse, TagsNotApplied, AnotherOperationInProgress,
        DeploymentActive, DeploymentCanceled, DeploymentCannotBeCancelled, DeploymentQuotaExceeded;
    PAYLOAD_TOO_LARGE:
        RequestContentTooLarge;
    URI_TOO_LONG:
        RequestUriTooLong;
    TOO_MANY_REQUESTS:
        SubscriptionRequestsThrottled, TenantRequestsThrottled;
    REQUEST_HEADER_FIELDS_TOO_LARGE:
        RequestHeadersTooLarge;
    INTERNAL_SERVER_ERROR:
        InternalServerError, ResponseSizeTooLarge;
    BAD_GATEWAY:
        BadGateway, ProviderError;
    SERVICE_UNAVAILABLE:
        ServiceUnavailable;
    GATEWAY_TIMEOUT:
        GatewayTimeout, ResourceReadFailed;
}

/// Boxed, so that the `Result`s of the request path stay small.
#[derive(Clone, Debug)]
pub struct ArmError(Box<Detail>);

#[derive(Clone, Debug)]
pub struct Detail {
    pub code: Code,
    pub status: StatusCode,
    pub message: String,
    pub details: Vec<Value>,
    pub target: Option<String>,
    pub additional_info: Vec<Value>,
    pub retry_after: Option<Duration>,
    pub allow: Option<String>,
    /// For the log only: it may name internal hosts.
    pub cause: Option<String>,
}

impl Code {
    pub fn because(self, message: impl Into<String>) -> ArmError {
        ArmError(Box::new(Detail {
            code: self,
            status: self.status(),
            message: message.into(),
            details: Vec::new(),
            target: None,
            additional_info: Vec::new(),
            retry_after: None,
            allow: None,
            cause: None,
        }))
    }
}

impl ArmError {
    pub fn with_status(mut self, status: StatusCode) -> Self {
        self.0.status = status;
        self
    }

    pub fn with_details(mut self, details: Vec<Value>) -> Self {
        self.0.details = details;
        self
    }

    pub fn about(mut self, target: &str, additional_info: Vec<Value>) -> Self {
        (self.0.target, self.0.additional_info) = (Some(target.to_owned()), additional_info);
        self
    }

    pub(super) fn with_allow(mut self, methods: String) -> Self {
        self.0.allow = Some(methods);
        self
    }

    pub fn with_cause(mut self, cause: impl fmt::Display) -> Self {
        self.0.cause = Some(cause.to_string());
        self
    }

    pub fn retry_after(mut self, wait: Duration) -> Self {
        self.0.retry_after = Some(wait);
        self
    }

    pub fn is_throttled(&self) -> bool {
        matches!(self.code, Code::SubscriptionRequestsThrottled | Code::TenantRequestsThrottled)
    }

    /// A fault of ours. The caller is told no more than that.
    pub fn internal(cause: impl fmt::Display) -> Self {
        Code::InternalServerError.because("The gateway failed to process the request.").with_cause(cause)
    }

    /// `symptom` completes "The gateway ...".
    pub fn overloaded(symptom: &str) -> Self {
        let message = format!("The gateway {symptom}. Try again shortly.");
        Code::ServiceUnavailable.because(message).retry_after(Duration::from_secs(1))
    }

    /// As one of another error's `details`. It keeps its own.
    pub fn as_detail(&self, target: &str) -> Value {
        let mut detail = self.envelope()["error"].take();
        detail["target"] = target.into();
        detail
    }

    /// The contract's `{"error": {...}}` envelope.
    pub fn envelope(&self) -> Value {
        let mut error = json!({ "code": self.code.as_str(), "message": self.message });
        if let Some(target) = &self.target {
            error["target"] = target.as_str().into();
        }
        for (name, entries) in [("details", &self.details), ("additionalInfo", &self.additional_info)] {
            if !entries.is_empty() {
                error[name] = entries.clone().into();
            }
        }
        json!({ "error": error })
    }
}

impl std::ops::Deref for ArmError {
    type Target = Detail;

    fn deref(&self) -> &Detail {
        &self.0
    }
}

impl fmt::Display for ArmError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.cause.iter().try_for_each(|cause| write!(f, " ({cause})"))
    }
}

impl std::error::Error for ArmError {}
